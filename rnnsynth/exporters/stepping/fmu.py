"""The export to an FMU of FMI 2.0, for model exchange and co-simulation. It wraps the C of `c_text.py`.

The FMU holds its sources, and a binary for this machine if there is a compiler. FMPy lends the standard's headers for
that, and runs the FMU for its check.
"""

import re
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from rnnsynth.errors import RnnsynthWarning, needing
from rnnsynth.exporters.checked import Checked
from rnnsynth.exporters.stepping.c_files import IN_NUMPY, find_compiler, identifier, shared_library
from rnnsynth.exporters.stepping.c_text import CText, template
from rnnsynth.exporters.stepping.plan import Plan, planned
from rnnsynth.exporters.stepping.trials import region_of, usual_duration
from rnnsynth.files import PathLike, built_in_memory
from rnnsynth.network.origin import FromEquations
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import state_scale
from rnnsynth.version import __version__

_SOURCE = "fmu.c"  # which includes the network's
_NOT_IN_A_NAME = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")  # XML cannot hold these, and FMI no line break

# The functions that have nothing to do, with the arguments that follow the instance.
_WITHOUT_EFFECT = {
    "SetDebugLogging": "fmi2Boolean on, size_t count, const fmi2String categories[]",
    "SetupExperiment": "fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start, fmi2Boolean ends, fmi2Real end",
    "EnterInitializationMode": "",
    "Terminate": "",
    "EnterEventMode": "",
    "EnterContinuousTimeMode": "",
    "SetTime": "fmi2Real time",
    "GetEventIndicators": "fmi2Real indicators[], size_t count",
}
_REFERENCES = "const fmi2ValueReference references[], size_t count"
_OTHER_TYPES = ("Integer", "Boolean", "String")  # of which it has no variables
_NOT_OFFERED = {
    "GetFMUstate": "fmi2FMUstate *state",
    "SetFMUstate": "fmi2FMUstate state",
    "FreeFMUstate": "fmi2FMUstate *state",
    "SerializedFMUstateSize": "fmi2FMUstate state, size_t *size",
    "SerializeFMUstate": "fmi2FMUstate state, fmi2Byte bytes[], size_t size",
    "DeSerializeFMUstate": "const fmi2Byte bytes[], size_t size, fmi2FMUstate *state",
    "GetDirectionalDerivative": (
        f"{_REFERENCES}, const fmi2ValueReference known[], size_t known_count, const fmi2Real seeds[], fmi2Real out[]"
    ),
    "SetRealInputDerivatives": f"{_REFERENCES}, const fmi2Integer orders[], const fmi2Real values[]",
    "GetRealOutputDerivatives": f"{_REFERENCES}, const fmi2Integer orders[], fmi2Real values[]",
    "CancelStep": "",
}
_STATUS_TYPES = {"": "Status", "Real": "Real", "Integer": "Integer", "Boolean": "Boolean", "String": "String"}


def _plain_function(name: str, arguments: str, result: str) -> str:
    """Return a function of the standard that ignores its arguments."""
    declarations = ["fmi2Component c", *filter(None, arguments.split(", "))]
    names = [re.findall(r"\w+", declaration)[-1] for declaration in declarations]
    ignored = ", ".join(f"(void){name}" for name in names)
    return f"fmi2Status fmi2{name}({', '.join(declarations)})\n{{\n    {ignored};\n    return {result};\n}}"


def _further_functions() -> str:
    functions = [_plain_function(name, arguments, "fmi2OK") for name, arguments in _WITHOUT_EFFECT.items()]
    for kind in _OTHER_TYPES:
        result = 'count ? refuse(c, "All variables are real.") : fmi2OK'
        functions.append(_plain_function(f"Get{kind}", f"{_REFERENCES}, fmi2{kind} values[]", result))
        functions.append(_plain_function(f"Set{kind}", f"{_REFERENCES}, const fmi2{kind} values[]", result))
    for name, arguments in _NOT_OFFERED.items():
        functions.append(_plain_function(name, arguments, f'refuse(c, "This FMU does not offer fmi2{name}.")'))
    for name, kind in _STATUS_TYPES.items():
        arguments = f"const fmi2StatusKind kind, fmi2{kind} *value"
        functions.append(_plain_function(f"Get{name}Status", arguments, "fmi2Discard"))
    return "\n\n".join(functions)


def _start_values(network: Weights) -> np.ndarray:
    """Return the default start (states,) and then the default inputs.

    The start is the spec's first, or else the region's middle. An input is as near to 0 as its range allows.
    """
    coordinates = network.coordinates
    region = region_of(network)
    start = coordinates.restore(region.middle[: len(coordinates.outputs)])
    if isinstance(network.origin, FromEquations):
        start = np.append(network.origin.initial_states[0], network.origin.further_starts)[: len(network.states)]

    first_input = len(coordinates.names)
    inputs = np.clip(0.0, region.low[first_input:], region.high[first_input:])
    for name, parameter in coordinates.varied.items():
        inputs[network.inputs.index(name)] = parameter.default
    return np.append(start, inputs)


def _nominals(plan: Plan) -> np.ndarray:
    """Return the usual size (N,) of each of the network's states."""
    scale = state_scale(plan.network)
    return np.pad(scale, (0, plan.model.size - len(scale)), constant_values=1.0)


def _distinct_names(names: Sequence[str]) -> list[str]:
    """Return the names as XML can hold them. One that repeats an earlier one gets a leading underscore."""
    distinct: dict[str, None] = {}
    for name in names:
        name = _NOT_IN_A_NAME.sub("_", name)
        while name in distinct:
            name = f"_{name}"
        distinct[name] = None
    return list(distinct)


def _add_variables(root: ElementTree.Element, plan: Plan) -> None:
    """Add the variables and the structure. A variable's index in that is its value reference plus 1."""
    network = plan.network
    size = plan.model.size
    given = [*network.states, *network.inputs]
    state_names = [f"state[{number}]" for number in range(1, size + 1)]
    names = _distinct_names([*given, *state_names, *(f"der({name})" for name in state_names)])
    variables = ElementTree.SubElement(root, "ModelVariables")

    def add(attributes: dict[str, str], **of_real: Any) -> None:
        reference = len(variables)
        variable = ElementTree.SubElement(
            variables, "ScalarVariable", name=names[reference], valueReference=str(reference)
        )
        variable.attrib.update(attributes)
        ElementTree.SubElement(variable, "Real", {key: str(value) for key, value in of_real.items()})

    for reference, start in enumerate(_start_values(network).tolist()):
        is_state = reference < len(network.states)
        add({"causality": "output", "initial": "exact"} if is_state else {"causality": "input"}, start=start)
    for nominal in _nominals(plan).tolist():
        add({"causality": "local", "initial": "calculated"}, nominal=nominal)
    for number in range(1, size + 1):
        add({"causality": "local", "initial": "calculated"}, derivative=len(given) + number)

    structure = ElementTree.SubElement(root, "ModelStructure")
    states = range(len(given) + 1, len(given) + size + 1)
    rates = range(states.stop, states.stop + size)
    outputs = ElementTree.SubElement(structure, "Outputs")
    for index in range(1, len(network.states) + 1):  # which depend on no input, so a loop around them is not algebraic
        ElementTree.SubElement(outputs, "Unknown", index=str(index), dependencies=" ".join(map(str, states)))
    for tag, indices in (("Derivatives", rates), ("InitialUnknowns", [*states, *rates])):
        unknowns = ElementTree.SubElement(structure, tag)
        for index in indices:
            ElementTree.SubElement(unknowns, "Unknown", index=str(index))


def _model_description(plan: Plan, model_identifier: str, guid: str, description: str) -> bytes:
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_NOT_IN_A_NAME.sub("_", plan.network.origin.name),
        guid=guid,
        description=description,
        generationTool=f"rnnsynth {__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    for kind in ("ModelExchange", "CoSimulation"):
        element = ElementTree.SubElement(root, kind, modelIdentifier=model_identifier)
        ElementTree.SubElement(ElementTree.SubElement(element, "SourceFiles"), "File", name=_SOURCE)
    element.set("canHandleVariableCommunicationStepSize", "true")
    ElementTree.SubElement(ElementTree.SubElement(root, "LogCategories"), "Category", name="logStatusError")

    duration = max(usual_duration(plan.network), plan.step)
    ElementTree.SubElement(root, "DefaultExperiment", startTime="0", stopTime=str(duration), stepSize=str(plan.step))
    _add_variables(root, plan)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _sources(plan: Plan, guid: str, sentences: Sequence[str]) -> dict[str, str]:
    text = CText(plan, "network")
    wrapper = template(
        "fmu.c",
        guid=guid,
        start_values=", ".join(map(repr, _start_values(plan.network).tolist())),
        nominals=", ".join(map(repr, _nominals(plan).tolist())),
        further_functions=_further_functions(),
    )
    return {"network.h": text.header(sentences), "network.c": text.source(), _SOURCE: wrapper}


def _run_in_fmpy(plan: Plan, folder: Path, name: str, guid: str, starts: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Be the `Runner` of the unpacked FMU in that folder, by co-simulation."""
    from fmpy.fmi1 import FMICallException
    from fmpy.fmi2 import FMU2Slave

    count = starts.shape[1]
    of_states = list(range(count))
    of_inputs = list(range(count, count + inputs.shape[2]))
    states = np.full((*inputs.shape[:2], count), np.nan)
    fmu = FMU2Slave(guid=guid, unzipDirectory=str(folder), modelIdentifier=name, instanceName="check")
    fmu.instantiate()
    for start, held, of_trial in zip(starts.tolist(), inputs.tolist(), states):
        fmu.reset()
        fmu.setupExperiment()
        fmu.enterInitializationMode()
        fmu.setReal(of_states + of_inputs, start + held[0])
        fmu.exitInitializationMode()
        try:
            for number, values in enumerate(held):
                fmu.setReal(of_inputs, values)
                fmu.doStep(number * plan.step, plan.step)
                of_trial[number] = fmu.getReal(of_states)
        except FMICallException:  # the orbit has diverged, and its later rows stay NaN
            continue
    fmu.freeInstance()
    return states


def _write_archive(stream: IO[bytes], members: Mapping[str, str | bytes]) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)  # which has a fixed date, so that the same network gives the same file
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)


def write_fmu(network: Weights, path: PathLike, step: float | None = None, precision: str = "float64") -> Checked:
    with needing("fmpy", f"{path}: this format", "the package fmpy. Install it with: pip install 'rnnsynth[fmu]'"):
        import fmpy

    plan = planned(network, path, step, precision)
    name = identifier(Path(path).stem)
    guid = str(uuid.uuid5(uuid.NAMESPACE_OID, f"{network.checksum} {plan.step} {plan.substeps} {precision}"))
    members: dict[str, str | bytes] = {}

    compiler = find_compiler()
    if compiler:
        binary_name = f"binaries/{fmpy.platform}/{name}{fmpy.sharedLibraryExtension}"
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            with_headers = [*compiler, "-I", str(Path(fmpy.__file__).parent / "c-code")]
            library = shared_library(with_headers, Path(folder), _sources(plan, guid, ()), [_SOURCE])
            members[binary_name] = library.read_bytes()
            unpacked = Path(folder, binary_name)
            unpacked.parent.mkdir(parents=True)
            library.rename(unpacked)
            checked = plan.checked(partial(_run_in_fmpy, plan, Path(folder), name, guid), "the FMU")
    else:
        checked = plan.checked(plan.run_in_numpy, IN_NUMPY)
        message = f"{path}: no C compiler was found, so the FMU holds only its sources. Build it with: fmpy compile"
        warnings.warn(message, RnnsynthWarning, stacklevel=4)

    members["modelDescription.xml"] = _model_description(plan, name, guid, checked.sentence)
    for file_name, text in _sources(plan, guid, [checked.sentence]).items():
        members[f"sources/{file_name}"] = text
    with built_in_memory(path) as stream:
        _write_archive(stream, members)
    return checked
