import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import globals from "globals";

const STATIC_DIRECTORY = "monitor/daemon/web/static";
// Every other module is linted, and so is each new one.
const UNLINTED_MODULES = [
  "alarms", "analysis", "api", "chart", "dom", "feed", "history", "limits", "main", "paper",
  "recording", "review", "segments", "sound", "stream", "sweep", "tile", "trace", "trends",
  "vitals", "ward",
];

export default defineConfig([
  globalIgnores(UNLINTED_MODULES.map((name) => `${STATIC_DIRECTORY}/${name}.js`)),
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" },
  },
]);
