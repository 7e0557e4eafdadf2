// The form for one bed's alarm limits. Applying it sets exactly the values that it shows.

import { KINDS, LIMIT_TITLES, PROFILES } from "../declarations.js";
import { get, perform } from "./api.js";
import { element, setNotice, setText } from "./dom.js";

const CHANGED_ELSEWHERE = "somebody else has changed these limits. Check them, and apply again";

const same = (a, b) => String([a].flat().sort()) === String([b].flat().sort());

const getLabel = (name) => LIMIT_TITLES[name] ?? name;

export class LimitsForm {
  #bed; // the response of /api/bed that the fields are based on
  #typedNames = new Set(); // a typed value counts as edited even if it equals the old one

  constructor(dialog) {
    Object.assign(this, { dialog, form: dialog.querySelector("form") });
    this.form.addEventListener("submit", (event) => {
      const choice = event.submitter.value;
      if (!choice) return;
      event.preventDefault();
      this.#submit(choice === "reset").catch((error) => this.#showError(error.message));
    });
    this.form.addEventListener("input", ({ target }) => this.#typedNames.add(target.name));
    this.form.addEventListener("change", ({ target }) => {
      if (target.name === "profile") this.#fillProfile();
    });
    // The browser cannot report an invalid field in a collapsed section. The event does not bubble.
    const showInvalid = ({ target }) => this.#showError(`${target.name} must be a number`);
    this.form.addEventListener("invalid", showInvalid, { capture: true });
  }

  /** `bed` is a response of /api/bed. */
  open(bed) {
    this.#bed = bed;
    this.#typedNames.clear();
    const { disabled, ...values } = bed.limits.in_force;
    // The rest go by their names in the settings file, under "More".
    const usual = Object.keys(LIMIT_TITLES).filter((name) => name in values);
    const others = Object.keys(values).filter((name) => !(name in LIMIT_TITLES));
    this.#find(".usual").replaceChildren(...usual.map((name) => this.#field(name)));
    this.#find(".other").replaceChildren(...others.map((name) => this.#field(name)));
    const tick = ([kind, { headline, priorities }]) => {
      const box = { type: "checkbox", value: kind, checked: !disabled.includes(kind) };
      const loss = "Switched off, it gives no high-priority alarm either.";
      const warning = priorities.includes("high") ? [element("small", "notice", loss)] : [];
      return element("label", "", Object.assign(element("input"), box), headline, ...warning);
    };
    const optional = Object.entries(KINDS).filter(([, kind]) => kind.can_disable);
    this.#find(".kinds").replaceChildren(...optional.map(tick));
    this.#showDefaults();
    setNotice(this.#find(".refusal"), "");
    this.dialog.showModal();
  }

  /** Copy another user's changes in `bed` to the unedited fields. Return whether there were any. */
  update(bed) {
    if (!this.dialog.open || bed.patient !== this.#bed.patient) return false;
    const [before, after] = [this.#bed.limits.in_force, bed.limits.in_force];
    const changedNames = Object.keys(after).filter((name) => !same(before[name], after[name]));
    const values = this.#readValues();
    for (const name of changedNames) {
      const isEdited = this.#typedNames.has(name) || !same(values[name], before[name]);
      if (!isEdited) this.#setValue(name, after[name]);
    }
    this.#bed = bed;
    this.#showDefaults();
    if (changedNames.length) {
      const labels = changedNames.map(getLabel).join("; ");
      setNotice(this.#find(".refusal"), `Somebody else has just changed: ${labels}.`);
    }
    return changedNames.length > 0;
  }

  #find = (selector) => this.form.querySelector(selector);

  #findAll = (selector) => [...this.form.querySelectorAll(selector)];

  /** The values that the selected profile has without this bed's own limits. */
  get #profileDefaults() {
    return this.#bed.profiles[this.form.elements.profile.value];
  }

  #field(name) {
    const words = element("span", "", getLabel(name), element("small", "hint"));
    const input =
      name === "profile"
        ? element("select", "", ...PROFILES.map((profile) => element("option", "", profile)))
        : Object.assign(element("input"), { type: "number", step: "any", required: true });
    const value = this.#bed.limits.in_force[name];
    return element("label", "", words, Object.assign(input, { name, value }));
  }

  #setValue(name, value) {
    if (name !== "disabled") this.form.elements[name].value = value;
    else for (const box of this.#findAll(".kinds input")) box.checked = !value.includes(box.value);
  }

  #readValues() {
    const numbers = this.#findAll('[type="number"]').map((item) => [item.name, item.valueAsNumber]);
    return {
      profile: this.form.elements.profile.value,
      ...Object.fromEntries(numbers),
      disabled: this.#findAll(".kinds input:not(:checked)").map((box) => box.value),
    };
  }

  /** Refill the fields whose defaults depend on the profile. */
  #fillProfile() {
    const profiles = Object.values(this.#bed.profiles);
    for (const [name, value] of Object.entries(this.#profileDefaults)) {
      if (profiles.some((profile) => !same(profile[name], value))) this.#setValue(name, value);
    }
    this.#showDefaults();
  }

  #getDefault = (name) =>
    name === "profile" ? this.#bed.limits.defaults.profile : this.#profileDefaults[name];

  #showDefaults() {
    const { own } = this.#bed.limits;
    for (const { name, previousSibling: words } of this.#findAll(".fields [name]")) {
      setText(words.lastChild, name in own ? ` usually ${this.#getDefault(name)}` : "");
    }
    this.#find('[value="reset"]').disabled = !Object.keys(own).length;
  }

  async #submit(isReset) {
    const { stream, patient } = this.#bed;
    if (this.update(await get("bed", { stream }))) throw new Error(CHANGED_ELSEWHERE);
    const change = isReset ? { reset: true } : { limits: this.#buildOverrides() };
    await perform("limits", { stream, patient, ...change });
    this.dialog.close();
  }

  /** Return every field's value, with null for a default that the bed has not set as its own. */
  #buildOverrides() {
    const { own } = this.#bed.limits;
    const isInherited = (name, value) =>
      same(value, this.#getDefault(name)) && !(name in own && same(value, own[name]));
    const entries = Object.entries(this.#readValues());
    return Object.fromEntries(
      entries.map(([name, value]) => [name, isInherited(name, value) ? null : value]),
    );
  }

  /** Show `message` with labels for the settings' names, and reveal the fields that it names. */
  #showError(message) {
    const invalidFields = [];
    const text = message.replace(/(?:alarms\.)?(\w+)/g, (match, name) => {
      const field = this.form.elements.namedItem(name);
      if (!field) return match;
      invalidFields.push(field);
      return `“${getLabel(name)}”`;
    });
    setNotice(this.#find(".refusal"), `Not changed: ${text}.`);
    for (const field of this.#findAll(".fields [name]")) {
      field.ariaInvalid = invalidFields.includes(field);
    }
    if (invalidFields.some((field) => field.closest("details"))) this.#find("details").open = true;
    invalidFields[0]?.focus({ preventScroll: true });
    invalidFields[0]?.scrollIntoView({ block: "center" });
  }
}
