"""Fingerprint the inputs of a training job: its code, its records, its seed and earlier weights.

A job's code is every top-level definition that its `fit_weights` refers to, transitively. Comments,
docstrings, annotations and formatting are not part of it.
"""

import ast
import hashlib
from functools import cache
from pathlib import Path

from monitor.evaluation.manifest import get_record_names, load_databases
from training.jobs import JOBS, ROOT, Job, WeightSet

_FOLLOWED_PACKAGES = ("training", "kernels", "monitor.analysis")
# These only gather the layouts of all stages. A stage's fields matter through its kernels.
_IGNORED_DEFINITIONS = {
    ("kernels.state", "STREAM"),
    ("kernels.state", "LEAD"),
    ("kernels.core.networks", "NETWORKS"),
}


def compute_fingerprint(job: Job, weights: WeightSet) -> str:
    """Return the fingerprint that the files of `job` have in `weights` if they are up to date."""
    code = collect_code(f"training.{job.name}", "fit_weights")
    records = [
        get_record_names(database, roles=weights.roles)
        for database in load_databases()
        if f"'{database}" in code
    ]
    earlier = [compute_fingerprint(JOBS[name], weights) for name in job.dependencies]
    inputs = code, records, weights.seed, earlier
    return hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]


def list_stale_jobs(weights: WeightSet) -> list[Job]:
    """Return the jobs whose files in `weights` record other inputs than the current ones."""
    return [
        job
        for job in JOBS.values()
        if {*map(weights.read_fingerprint, job.files)} != {compute_fingerprint(job, weights)}
    ]


@cache
def collect_code(module: str, name: str, root: Path = ROOT) -> str:
    """Return the normalised source of the definition `name` and of those that it refers to."""
    sources, visited, pending = set(), set(_IGNORED_DEFINITIONS), [(module, name)]
    while pending:
        module, name = key = pending.pop()
        if key in visited or not module.startswith(_FOLLOWED_PACKAGES):
            continue
        visited.add(key)
        definitions, imports = _parse_module(module, root)
        owner, _, attribute = name.partition(".")
        if owner in imports:
            source_module, source_name = imports[owner]
            pending.append((source_module, source_name))
            if attribute:  # `owner` may be a module
                pending.append((f"{source_module}.{source_name}", attribute))
        elif owner in definitions:
            sources.add(ast.unparse(definitions[owner]))
            pending += [(module, reference) for reference in _list_references(definitions[owner])]
    return "\n".join(sorted(sources))


def _list_references(definition: ast.stmt) -> list[str]:
    """Return each `name` and `name.attribute` in `definition`."""
    return [
        ast.unparse(node)
        for node in ast.walk(definition)
        if isinstance(node.value if isinstance(node, ast.Attribute) else node, ast.Name)
    ]


@cache
def _parse_module(
    module: str, root: Path
) -> tuple[dict[str, ast.stmt], dict[str, tuple[str, str]]]:
    """Return the top-level definitions of `module` and the origins of its imports, by name."""
    path = root / module.replace(".", "/")
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    definitions, imports = {}, {}
    for node in ast.parse(path.read_bytes()).body if path.exists() else ():
        match node:
            case ast.ImportFrom(module=str(source)):
                imports |= {item.asname or item.name: (source, item.name) for item in node.names}
            case ast.FunctionDef() | ast.ClassDef():
                definitions[node.name] = _remove_documentation(node)
            case ast.Assign() | ast.AnnAssign():
                definitions |= {
                    target.id: node
                    for target in ast.walk(node)
                    if isinstance(target, ast.Name) and isinstance(target.ctx, ast.Store)
                }
    return definitions, imports


def _remove_documentation(definition: ast.stmt) -> ast.stmt:
    for node in ast.walk(definition):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
            del node.body[0]
        if isinstance(node, ast.FunctionDef):
            node.returns = None
        if isinstance(node, ast.arg):
            node.annotation = None
    return definition
