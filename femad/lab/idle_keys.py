"""Keys that would change nothing where they stand. None is ignored in silence."""

from femad.lab import schema
from femad.lab.advice import Entry, Refusal
from femad.lab.materials import keys_of_optimiser
from femad.lab.notes import Notes
from femad.lab.solids.keys import is_solid
from femad.lab.specimen import Setup


def refuse_idle_keys(spec: schema.SpecimenSpec) -> None:
    """Refuse the first key that the specimen can't use, whichever law is fitted to it."""
    specimen = Entry(spec)
    if spec.mesh is None:
        specimen.refuse("the specimen has no mesh file", "mesh_unit")
    else:
        specimen.refuse("a mesh file has its own cells", "cell_size")
    if spec.phases is not None and spec.phases.file is not None:
        specimen.refuse("the phases say what the specimen is made of", "material")
    if spec.dic is None:
        specimen.refuse("the specimen has no dic", "pixels_per_mm", "stiffness_map")
        if spec.phases is not None:
            Entry(spec.phases, "phases").refuse("the specimen has no dic", "learn")
        return
    if is_solid(spec):
        _refuse_on_a_solids_film(spec)
    else:
        _refuse_travel_of_filmed_edges(spec)


def _refuse_on_a_solids_film(spec: schema.SpecimenSpec) -> None:
    film = Entry(spec.dic, "dic")
    film.refuse("a solid is compared at the filmed points", "compare_at")
    is_sheet = spec.mesh is None and any(grip.kind == "pressure" for grip in spec.grips)
    if not is_sheet:
        reason = "a solid's points must be exported in the coordinates of its mesh"
        film.refuse(reason, "origin", y_direction="up")
    elif spec.cylinder is not None:
        film.refuse("the motion of a round bulge shows where its axis is", "origin")


def _refuse_travel_of_filmed_edges(spec: schema.SpecimenSpec) -> None:
    """On a filmed plate, a listed travel opens two rigid grips. Other edges follow the DIC."""
    rigid = [grip for grip in spec.grips if grip.kind in ("clamped", "sliding")]
    owners = [(grip, Entry(grip, grip=grip.edge)) for grip in spec.grips if grip.travel]
    if spec.travel:
        owners.append((spec.grips[-1], Entry(spec)))
    for grip, entry in owners:
        if grip not in rigid or len(rigid) < 2:
            clamps = [each.model_dump(mode="json", exclude_unset=True) for each in spec.grips]
            for clamp in clamps:
                if clamp.get("kind") != "sliding":
                    clamp["kind"] = "clamped"
            raise Refusal(
                "travel has no effect, since the dic moves the grips unless both are rigid.",
                entry.advise(travel=None),
                Entry(spec).advise("If they are clamps", grips=clamps),
            )


def refuse_idle_weights(spec: schema.SpecimenSpec, setup: Setup) -> None:
    """Refuse a weight or a noise for something that the specimen isn't trained on."""
    measurements = setup.experiment.measurements
    compared = {measurement.name for measurement in measurements}
    trained = {measurement.name for measurement in measurements if measurement.weight}
    if spec.observe is None and setup.dic is not None and setup.dic.heights is not None:
        # A law with a volume trains on the thinning, and `femad compare` may try such a law.
        compared.add("thinning")
        trained.add("thinning")
    idle = [
        ("weights", name) for name in spec.weights if spec.weights[name] and name not in trained
    ]
    idle += [("noise", name) for name in spec.noise if name not in compared]
    if idle:
        key, name = idle[0]
        raise Refusal(
            f"{key}.{name} has no effect, since the {name} isn't both measured and observed.",
            Entry(spec).advise(**{key: {name: None}}),
        )


def warn_of_idle_choices(spec: schema.StudySpec, notes: Notes) -> None:
    """Warn of keys that only another law or optimiser would use.

    They aren't refused, because `femad compare` and the options of a fit can choose that other one.
    """
    for key, reason in _idle_in_training(spec).items():
        if getattr(spec.training, key) != schema.TrainingSpec.model_fields[key].default:
            notes.warn(
                f"[training] has {key}, which is not used, because {reason}.",
                Entry(spec.training).advise(**{key: None}),
            )
    for name, material in spec.materials.items():
        if material.law == "holzapfel-gasser-ogden" and material.tension_only is False:
            notes.warn(
                f'The material "{name}" has tension_only = false, which is not used, because the '
                f"fibres of a {material.law} law never bear compression.",
                Entry(material).advise(tension_only=None),
            )


def _idle_in_training(spec: schema.StudySpec) -> dict[str, str]:
    """The keys of training that this study's laws and optimisers can't use, with the reasons."""
    training = spec.training
    every = set().union(*map(keys_of_optimiser, ["adam", "l-bfgs", "optax.adam"]))
    used = set().union(*map(keys_of_optimiser, training.optimiser))
    chosen = " and then ".join(training.optimiser)
    idle = dict.fromkeys(sorted(every - used), f"the optimiser is {chosen}")
    laws = {material.law for material in spec.materials.values() if not material.frozen}
    if "grey-box" not in laws:
        idle["seed"] = "no grey-box law is trained"
    if not laws & {"white-box", "grey-box"}:
        idle["pretrain"] = "no white-box or grey-box law is trained"
    if not any(specimen.role == "train" for specimen in spec.specimens):
        idle["correct_mesh"] = "no specimen with a mesh is trained on"
    if not training.discovery:
        idle |= dict.fromkeys(["discovery_tolerance", "terms", "solver"], "discovery is off")
    return idle
