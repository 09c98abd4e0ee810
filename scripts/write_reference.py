"""Print docs/reference.md, from the declared settings and the public names' docstrings."""

import inspect
import re
import textwrap

from nipype.interfaces.base import BaseInterfaceInputSpec

import bids_mixmod
from bids_mixmod import interfaces, reports, workflows
from bids_mixmod.api import Segmentation
from bids_mixmod.cli.arguments import default_text
from bids_mixmod.options import Command
from bids_mixmod.settings import OPTIONS
from bids_mixmod.values import Switch

INTRODUCTION = """\
# Every option and function

These options and names are the public interface, and keep working in later releases. Everything
else in the package may change. The [tutorial](tutorial.md) and [Python and Nipype](python.md) show
them in use. This page is generated from the code."""
#: Their constructors are not for users.
RESULTS = ("MixtureFit", "SpatialFit", "ICAFit", "Segmentation")
EXAMPLES = """\
The examples take `np`, `nib` and `Path` as imported. `z_map`, `components`, `bold` and `networks`
are files of `bids-mixmod-example`: its real motor map, the first participant's components and run,
and the group maps. `effects` are its effect maps, and `table` is its participants.tsv."""
#: Functions come first, and what is most used before the rest.
FIRST = (
    "segment_img",
    "fit_mixture",
    "fit_spatial",
    "fit_ica",
    "MixtureFit",
    "SpatialFit",
    "ICAFit",
    "Priors",
)
HEADING = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(c.replace("|", "\\|") for c in line) + " |" for line in lines
    )


def documented(thing):
    """Yield a NumPy-style docstring as Markdown."""
    text, *sections = HEADING.split(inspect.getdoc(thing))
    yield text.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{body.strip()}\n```"
            continue
        entries = re.findall(r"^(\S.*)\n((?: .*\n?)+)", body, re.MULTILINE)
        rows = [
            [re.sub(r"[\w*]+", r"`\g<0>`", name), " ".join(said.split())] for name, said in entries
        ]
        yield table([title.removesuffix("s") if title != "Raises" else title, "Meaning"], rows)


def signature(function, name):
    """Return the `def` line as the source has it, since aliases read better than their values."""
    if inspect.isclass(function):
        fields = function.__dataclass_fields__.values()
        line = f"{name}(\n" + "".join(f"    {f.name}: float = {f.default},\n" for f in fields) + ")"
    else:
        source = textwrap.dedent(inspect.getsource(function))
        line = re.search(r"def \w+(\(.*?\) -> .*?):\n", source, re.DOTALL)[1]
        line = name + re.sub(r"\b(self|cls)\b(, )?", "", line).replace('"MixtureFit"', "MixtureFit")
    return f"```py\n{line}\n```"


def of_python(name, thing):
    yield f"### {name}"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"A `{thing.__base__.__name__}`."
    elif name not in RESULTS:
        yield signature(thing, name)
    yield from documented(thing)
    for key, member in vars(thing).items() if name in RESULTS else ():
        is_member = isinstance(member, property | classmethod) or inspect.isfunction(member)
        if is_member and not key.startswith("_"):
            yield f"#### {name}.{key}"
            if not isinstance(member, property):
                yield signature(getattr(thing, key), key)
            yield from documented(getattr(thing, key))


def fields(spec):
    """Return each field of a Nipype specification with its description, the required ones first."""
    found, own = {}, spec()
    declared = [
        name for base in spec.__mro__[::-1] for name in vars(base).get("__class_traits__", ())
    ]
    for name in dict.fromkeys(declared):
        if name in own.copyable_trait_names() and name not in BaseInterfaceInputSpec().get():
            trait = own.trait(name)
            ending = f" (default: `{getattr(own, name)!r}`)" if trait.usedefault else ""
            found[name] = ("**Required:** " if trait.mandatory else "") + trait.desc + ending
    return dict(sorted(found.items(), key=lambda item: "Required" not in item[1]))


def of_interface(name):
    interface, model = getattr(interfaces, name), interfaces.BGIM
    yield f"### {name}"
    yield from documented(interface)
    if interface is not model and interface.output_spec is model.output_spec:
        lacking = [
            key for key in fields(model.input_spec) if key not in fields(interface.input_spec)
        ]
        apart = f", apart from {', '.join(f'`{key}`' for key in lacking)}" if lacking else ""
        yield f"It has the inputs and outputs of [BGIM](#bgim){apart}."
        return
    for title, spec in (("Input", interface.input_spec), ("Output", interface.output_spec)):
        yield table([title, "Meaning"], [[f"`{key}`", said] for key, said in fields(spec).items()])


def of_options():
    rows = []
    for option in (option for option in OPTIONS.values() if option.commands):
        only = (
            f" (`{option.commands[0].value}` only)" if len(option.commands) < len(Command) else ""
        )
        default = "" if isinstance(option.type, Switch) else default_text(option, option.default)
        key = f"`{option.key}`" if option.key else ""
        rows.append([", ".join(f"`{f}`" for f in option.flags), option.help + only, default, key])
    yield "## Options of the commands"
    yield table(["Option", "Meaning", "Default", "Sidecar key"], rows)
    yield "For `bids-mixmod-fit`, the default resolution is `native`."


def page():
    yield INTRODUCTION
    yield from of_options()
    for module in (bids_mixmod, reports, workflows):
        yield f"## {module.__name__}"
        yield from [EXAMPLES] if module is bids_mixmod else []
        for name in sorted(
            module.__all__,
            key=lambda name: FIRST.index(name) if name in FIRST else len(FIRST),
        ):
            yield from of_python(name, getattr(module, name))
            yield from of_python("Segmentation", Segmentation) if name == "segment_img" else ()
    yield f"## {interfaces.__name__}"
    for name in sorted(
        interfaces.__all__,
        key=lambda n: (n != "BGIM", not hasattr(getattr(interfaces, n), "model")),
    ):
        yield from of_interface(name)


print("\n\n".join(page()))
