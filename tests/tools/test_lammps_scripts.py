"""Whole input scripts: beside LAMMPS's own embedded-atom style, and with SevenNet-0 beside its ASE calculator."""

import re
import subprocess
import sys

import ase.build
import ase.io
import numpy as np
import pytest
from ase import units

from tests.adapters import models
from tests.tools import lammps_eam
from tests.tools.commands import ENVIRONMENT, run

pytestmark = [pytest.mark.tools, pytest.mark.filterwarnings("ignore:.*accelerator")]


def printed(output):
    """The numbers of each line `= name ...`."""
    return {name: np.array(rest.split(), float) for name, rest in re.findall(r"^= (\S+) ([^$\n]*)$", output, re.M)}


def alloy(size="3 2 2", before="", box=None, potential="include potential.in", extra=""):
    nx, ny, nz = size.split()
    return f"""clear
        units metal
        atom_modify map yes
        {before}
        lattice fcc 3.7
        region crystal block 0 {nx} 0 {ny} 0 {nz}
        region box {box or f"block 0 {nx} 0 {ny} 0 {nz}"}
        create_box 2 box {extra}
        create_atoms 1 {"region crystal" if box and "prism" not in box else "box"}
        mass * 60
        variable is_silver atom sin(3*x+5*y+7*z)>0.3
        group silver variable is_silver
        set group silver type 2
        displace_atoms all random 0.15 0.15 0.15 5 units box
        velocity all create 900 3 loop geom
        {potential}
        {MEASURES}"""


def bonded(potential, group="all", size="3 2 2"):
    """Near atoms of the group get bonds, which exert no force. LAMMPS makes them only if their weights are zero."""
    extra = "bond/types 1 extra/bond/per/atom 12 extra/special/per/atom 60"
    bonds = f"\nbond_style zero\nbond_coeff *\nset atom 1*20 mol 1\ncreate_bonds many {group} {group} 1 0 2.5\n"
    return alloy(size, "atom_style bond", potential=f"include {potential}.in", extra=extra) + bonds


MEASURES = """compute each all pe/atom
    compute virials all stress/atom NULL virial
    variable has_type_2 atom type==2
    variable energy_of_type_2 atom c_each*(type==2)
    compute sums all reduce sum c_each c_virials[1] c_virials[4] v_has_type_2 v_energy_of_type_2
    thermo_style custom step atoms pe epair ke press pxy pyz fnorm c_sums[*]
    """
MOVE = "fix move all nve\nrun 30"
# A model sees bonded atoms with any weights. LAMMPS's own style sees them with any but zero.
SEEN = "special_bonds lj ${weight} ${weight} ${weight}\n"
SECTIONS = {
    "Coords": "1 0 0 0\n2 2.3 0.3 0\n3 2.5 2.6 0.4",
    "Types": "1 1\n2 2\n3 1",
    "Bonds": "1 1 1 2\n2 1 2 3",
    "Special Bond Counts": "1 1 1 0\n2 2 0 0\n3 1 1 0",
    "Special Bonds": "1 2 3\n2 1 3\n3 2 1",
}
CHAIN = "A chain\n\n3 atoms\n2 bonds\n" + "".join(f"\n{name}\n\n{rows}\n" for name, rows in SECTIONS.items())
TEMPLATES = f"""clear
    units metal
    molecule chain chain.mol
    atom_style template chain
    lattice sc 5
    region box block 0 2 0 2 0 1
    create_box 2 box bond/types 1
    create_atoms 0 box mol chain 3 rotate 0 0 0 1
    create_atoms 2 single 1 1 2.5 units box
    mass * 60
    bond_style zero
    bond_coeff *
    include potential.in
    {MEASURES}"""
SCRIPTS = {
    "dynamics": alloy() + "neighbor 0.3 bin\ntimestep 0.004\n" + MOVE,
    "triclinic": alloy(box="prism 0 3 0 2 0 2 1 -1 1") + "fix move all npt temp 900 900 0.1 tri 0 0 0.5\nrun 30",
    "under_the_cutoff": alloy("1 1 1") + MOVE,
    "fixed_boundaries": alloy("2 2 2", "boundary f s p\nprocessors * 1 1", "block -0.5 9 0 2 0 2") + MOVE,
    "newton_off": alloy(before="newton off") + MOVE,
    "tiled": alloy("4 2 2") + "comm_style tiled\nfix even all balance 5 1.0 rcb\n" + MOVE,
    "minimize": alloy() + "fix box all box/relax iso 0\nminimize 0 0 8 40",
    "respa": alloy() + "run_style respa 2 2\n" + MOVE,
    "evaporate": alloy() + "fix out all evaporate 5 2 crystal 11\n" + MOVE,
    "deposit": alloy("2 2 2", "boundary p p f", "block 0 2 0 2 -0.5 4")
    + "region above block 0 2 0 2 2.3 2.6\nfix in all deposit 3 2 8 5 region above near 2 vz -5 -4 units box\n"
    + MOVE,
    "gcmc": alloy() + "fix mc all gcmc 2 8 4 1 7 3000 ${mu} 0.2 full_energy overlap_cutoff 1.2\nrun 6",
    "gcmc_hybrid": alloy(potential="include hybrid.in")
    + "group copper type 1\nfix mc copper gcmc 2 8 4 1 7 3000 ${mu} 0.2 full_energy overlap_cutoff 1.2\nrun 6",
    "swap": alloy() + "fix mc all atom/swap 2 6 7 2000 types 1 2\n" + MOVE,
    "replicate": alloy("2 1 1") + "replicate 2 2 1\ndelete_atoms group silver\n" + MOVE,
    "exclude": alloy() + "neigh_modify exclude type 2 2\n" + MOVE,
    "include": alloy() + "atom_modify first silver\nneigh_modify include silver\n"
    "group copper type 1\nfix idle copper setforce 0 0 0\n" + MOVE,  # LAMMPS no longer clears these forces
    "numdiff": alloy("2 1 1") + "fix n all numdiff 1 1e-4\ncompute n all reduce sumsq f_n[1]\n"
    "fix keep all ave/time 1 1 1 c_n\nrun 1\nprint '= numdiff_forces $(f_keep)'",
    "hybrid": alloy(potential="include hybrid.in") + MOVE,
    "scaled": alloy(potential="include scaled.in") + MOVE,
    "taken_by_a_hybrid": alloy(potential="include taken.in") + MOVE,
    "bonds": bonded("potential") + SEEN + MOVE,
    "bonds_to_images": bonded("potential", size="2 2 2") + SEEN + MOVE,
    "bonds_and_exclusions": bonded("potential")
    + "group some id 15:30\nneigh_modify exclude type 2 2 exclude group some silver exclude molecule/intra some\n"
    + SEEN
    + MOVE,
    "templates": TEMPLATES + SEEN + MOVE,
    "hybrid_with_molecules": bonded("hybrid", "silver")
    + "delete_atoms overlap 2.52 silver silver bond yes\ncompute near all coord/atom cutoff 3\n"
    + "compute count all reduce sum c_near\nfix keep all ave/time 1 1 1 c_count\n"
    + MOVE
    + "\nprint '= neighbours $(f_keep)'",
    "hybrid_with_bonds_in_both": bonded("hybrid") + SEEN + "pair_modify pair lj/cut special lj 0 0 0\n" + MOVE,
    "another_style_after": bonded("potential") + "run 0\npair_style eam/alloy/opt\npair_coeff * * table Cu Ag\n" + MOVE,
}
REPORT = "$(atoms) $(pe) $(epair) $(ke) $(press/1e4) $(pxy/1e4) $(pyz/1e4) $(fnorm)"
REPORT += " $(c_sums[1]) $(c_sums[2]/1e6) $(c_sums[3]/1e6) $(c_sums[4]) $(c_sums[5])"


def with_constants(name, report):
    """LAMMPS's own style has no energy for a lone atom, and no offset."""
    if len(report) == 1 or name == "another_style_after":
        return report
    served = np.array([0 if name == "include" else report[0] - report[-2], 0 if "hybrid" in name else report[-2]])
    result = report.copy()
    result[[1, 2, 8]] += (served @ lammps_eam.LONE + lammps_eam.OFFSET) * (0.5 if name == "scaled" else 1)
    return result if "hybrid" in name else result[:-1]  # the two divide the model's energy differently among its atoms


def run_scripts(folder, style, ranks, **options):
    folder.mkdir()
    lammps_eam.write_table(folder / "table")
    potentials = {
        "potential": f"pair_style {style}\npair_coeff * * table Cu Ag",
        "hybrid": f"pair_style hybrid {style} lj/cut 5\npair_coeff * * {style} table Cu NULL\n"
        "pair_coeff * 2 lj/cut 0.1 2.3",
        "taken": f"pair_style hybrid {style} lj/cut 5\npair_coeff * * {style} table Cu Ag\n"
        "pair_coeff * 2 lj/cut 0.1 2.3",
        "scaled": f"pair_style hybrid/scaled 0.5 {style} 1 lj/cut 3\npair_coeff * * {style} table Cu Ag\n"
        "pair_coeff * * lj/cut 0.1 2.3",
    }
    for name, text in potentials.items():
        (folder / f"{name}.in").write_text(text + "\n")
    (folder / "in").write_text("".join(f'{text}\nprint "= {name} {REPORT}"\n' for name, text in SCRIPTS.items()))
    (folder / "chain.mol").write_text(CHAIN)
    mu, weight = (-9, 0.5) if style == "eam/alloy" else (-9 + lammps_eam.LONE[0], 0)
    # With options, both run on another build's library, which only our command reaches.
    command = ["lmp"] if style == "eam/alloy" and not options else ["python", "-m", "tests.tools.lammps_eam"]
    return printed(
        run(folder, *command, "-in", "in", "-var", "mu", mu, "-var", "weight", weight, ranks=ranks, **options)
    )


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_classical_potential_gives_what_lammps_s_own_style_does(ranks, tmp_path):
    assert_like_eam(tmp_path, ranks)


def assert_like_eam(folder, ranks, **options):
    ours = run_scripts(folder / "ours", "mace", ranks, **options)
    theirs = run_scripts(folder / "theirs", "eam/alloy", ranks, **options)
    assert ours.keys() == theirs.keys() > SCRIPTS.keys()
    for name, expected in theirs.items():
        expected = with_constants(name, expected)
        np.testing.assert_allclose(ours[name][: len(expected)], expected, rtol=2e-6, atol=2e-6, err_msg=name)
    assert theirs["evaporate"][0] < 48 != theirs["gcmc"][0] and theirs["deposit"][0] > 32


def silicon(length=5.46, is_rattled=True, size=1, unit="metal"):
    return f"""clear
        units {unit}
        atom_modify map yes
        lattice diamond {length}
        region box block 0 {size} 0 {size} 0 {size}
        create_box 1 box
        create_atoms 1 box
        mass 1 28.0855
        {"displace_atoms all random 0.1 0.1 0.1 7 units box" * is_rattled}
        """


MODEL = "pair_style e3gnn\npair_coeff * * 7net-0 Si\n"


def energy(name):
    return f'run 0\nprint "= {name} $(pe) $(epair) $(atoms)"\n'


CASES = [
    silicon() + MODEL + energy("plain") + 'print "= force $(fx[1])"\nwrite_data plain.data',
    "clear\nunits metal\nread_data plain.data\n" + MODEL + energy("data"),
    silicon() + "pair_style lj/cut 5\npair_coeff * * 0.3 2.1\nrun 0\nwrite_restart classical.restart",
    "clear\nread_restart classical.restart\n" + MODEL + energy("restart") + "write_restart model.restart",
    "clear\nread_restart model.restart\n" + MODEL + "replicate 2 1 1\n" + energy("replicate"),
    silicon(unit="real") + MODEL + energy("real"),
    silicon() + MODEL + "group first id 1\nneigh_modify exclude group first all\n" + energy("exclude"),
    "pair_style none\n" + energy("none"),
    silicon() + "fix move all nve\nfix spring all ti/spring 0.0001 1 0\n" + MODEL + 'run 1\nprint "= first $(fx[1])"',
    silicon() + MODEL + 'fix move all nve\ntimestep 0.0005\nrun 20\nprint "= verlet $(ke)"',
    silicon() + MODEL + 'run_style respa 2 2\nfix move all nve\nrun 10\nprint "= respa $(ke)"',
    silicon(is_rattled=False)
    + MODEL
    + "fix mc all gcmc 1 10 0 1 11 300 -4.0 0.0 full_energy\nrun 4\n"
    + energy("gcmc"),
    *(
        silicon(is_rattled=False)
        + MODEL
        + f'fix w all widom 1 10 1 11 3000 {way}\nrun 2\nprint "= widom{way} $(f_w[1])"'
        for way in ("", "full_energy")
    ),
    silicon(is_rattled=False) + MODEL + "compute v all pressure NULL virial\ncompute b all born/matrix numdiff 1e-3 v",
    'thermo_style custom step pe c_b[1]\nrun 0\nprint "= born $(c_b[1]/vol) $(c_b[7]/vol)"',
    silicon(is_rattled=False) + "pair_style e3gnn/parallel\npair_coeff * * 5 7net-0 Si\n" + energy("parallel"),
    "pair_style dispersion/d3 bj pbe 12 12\npair_coeff * * Si\n" + energy("d3"),
    "pair_style hybrid/overlay e3gnn dispersion/d3 bj pbe 12 12\npair_coeff * * e3gnn 7net-0 Si",
    "pair_coeff * * dispersion/d3 Si\n" + energy("overlay"),
    "label top\nvariable a index 5.3 5.4\n" + silicon("$a", False) + "include ${file}\n" + energy("loop$a"),
    "next a\njump SELF top\n",
]


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("silicon")
    (folder / "in").write_text("\n".join(CASES))
    (folder / "model.in").write_text(MODEL)
    output = run(folder, "lmp", "-in", "in", "-var", "file", "model.in", fast=True)
    return printed(output), ase.io.read(folder / "plain.data", format="lammps-data", Z_of_type={1: 14})


def test_what_calls_the_pair_style_itself(cases):
    (found, rattled), calculator = cases, models.sevennet_calculator()
    perfect = ase.build.bulk("Si", a=5.46, cubic=True)
    energy_of = calculator.get_potential_energy
    plain, ideal = energy_of(rattled), energy_of(perfect)
    without_first = energy_of(rattled[1:]) + energy_of(ase.Atoms("Si"))
    expected = {"plain": plain, "data": plain, "restart": plain, "replicate": 2 * plain, "exclude": without_first}
    expected |= {"real": plain / (units.kcal / units.mol), "none": 0, "gcmc": ideal, "parallel": ideal}
    expected |= {f"loop{a}": energy_of(ase.build.bulk("Si", a=a, cubic=True)) for a in (5.3, 5.4)}
    expected["overlay"] = ideal + found["d3"][0]
    for name, value in expected.items():
        assert found[name] == pytest.approx([value, value, 16 if name == "replicate" else 8], rel=1e-5), name
    assert found["d3"][0] < -1
    assert found["force"] == pytest.approx(calculator.get_forces(rattled)[0, 0], abs=1e-4)
    assert abs(found["first"]) < 1e-3 < abs(found["force"])  # the spring alone acts
    assert found["respa"] == pytest.approx(found["verlet"], rel=1e-2) and found["verlet"] > 0.1
    assert found["widom"] == pytest.approx(found["widomfull_energy"]) and abs(found["widom"]) > 0.1
    stresses = []
    for strain in (-1e-3, 1e-3):
        strained = perfect.copy()
        strained.set_cell(perfect.cell * np.array([1 + strain, 1, 1]), scale_atoms=True)
        stresses.append(calculator.get_stress(strained)[:2])
    assert found["born"] == pytest.approx((stresses[1] - stresses[0]) / 2e-3, abs=0.02)


def test_neb_on_partitions(tmp_path):
    (tmp_path / "final").write_text("1\n1 0.3 0.3 0.3\n")
    neb = "fix n all neb 1.0\nmin_style fire\nneb 0 0.1 2 0 1 final final\n"
    (tmp_path / "in").write_text(silicon(is_rattled=False) + MODEL + neb + energy("replica"))
    run(tmp_path, "lmp", "-partition", "2x1", "-in", "in", fast=True, ranks=2)
    first, last = (printed((tmp_path / f"log.lammps.{replica}").read_text())["replica"][0] for replica in range(2))
    ideal = models.sevennet_calculator().get_potential_energy(ase.build.bulk("Si", a=5.46, cubic=True))
    assert first == pytest.approx(ideal, rel=1e-5) and last > first + 0.5


def test_the_edges_that_are_computed_do_not_grow_with_the_ranks(tmp_path):
    script = (
        silicon(size=2)
        + MODEL
        + 'velocity all create 900 1 loop geom\nfix move all nve\nrun 3\nprint "= end $(pe) $(fnorm) $(press)"'
    )
    totals, results = [], []
    for ranks in (1, 2, 8):
        (folder := tmp_path / str(ranks)).mkdir()
        (folder / "in").write_text(script + "\n")
        results.append(
            printed(run(folder, "python", "-m", "tests.tools.lammps_counting", "-in", "in", ranks=ranks))["end"]
        )
        counts = [int(path.read_text()) for path in folder.glob("edges-*")]
        assert len(counts) == ranks and all(counts)
        totals.append(sum(counts))
    assert totals == [totals[0]] * 3
    np.testing.assert_allclose(results, [results[0]] * 3, rtol=1e-4)


def run_eam(folder, script, **options):
    folder.mkdir(exist_ok=True)
    (folder / "potential.in").write_text("pair_style eqlayers\npair_coeff * * any Cu Ag\n")
    (folder / "in").write_text(script + "\n")
    return run(folder, "python", "-m", "tests.tools.lammps_eam", "-in", "in", **options)


HEAT_FLUX = "compute ke all ke/atom\ncompute flux all heat/flux ke each virials\n"


@pytest.mark.parametrize("mean", [0.5, 4])
def test_an_ideal_gas_has_its_density_whatever_the_lone_atom_s_energy_and_the_offset(mean, tmp_path):
    """The thinner gas often has no atom at all."""
    kt, volume = units.kB * 300, 200.0**3
    wavelength = 1e10 * units._hplanck / np.sqrt(2 * np.pi * 60 * units._amu * units._k * 300)
    mu = lammps_eam.LONE[0] + kt * np.log(mean * wavelength**3 / volume)
    script = f"""units metal
        region box block 0 200 0 200 0 200
        create_box 2 box
        create_atoms 1 random 2 5 box
        mass * 60
        include potential.in
        neighbor 1 nsq
        fix mc all gcmc 1 2 0 1 11 300 {mu} 0 full_energy overlap_cutoff 4.2
        variable count equal atoms
        fix mean all ave/time 1 1500 1500 v_count
        run 1500
        print '= atoms $(f_mean)'"""
    assert printed(run_eam(tmp_path, script))["atoms"] == pytest.approx(mean, rel=0.15)


@pytest.mark.parametrize(
    "script, message",
    [
        (alloy() + "compute g silver group/group all\nrun 0", "does not support compute group/group"),
        (alloy() + "compute g silver pe/tally all\nrun 0", "does not support a compute */tally"),
        (alloy() + "run 0\n" + HEAT_FLUX + "run 1 pre no", "`compute heat/flux` would be wrong"),
        (alloy(potential="pair_style hybrid mace head omat chrage=-1 zero 3"), "has no option `chrage`"),
        (alloy().replace("units metal", "units lj"), "LAMMPS has `units lj`"),
    ],
    ids=["group", "tally", "flux", "option", "units"],
)
def test_what_cannot_be_done_is_refused_by_name(script, message, tmp_path):
    assert run_eam(tmp_path, script, ranks=2, status=None).count(message) == 1


def test_standard_input_bonds_and_jobs_that_compile_together(tmp_path):
    (tmp_path / "potential.in").write_text("pair_style eqlayers\npair_coeff * * any Cu Ag\n")
    (tmp_path / "in").write_text(alloy() + energy("free") + bonded("potential") + energy("bonded"))
    command = [sys.executable, "-m", "tests.tools.lammps_eam", "-log", "none"]
    options = {"cwd": tmp_path, "env": ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path / "cache")}, "text": True}
    with (tmp_path / "in").open() as one, (tmp_path / "in").open() as other:
        jobs = [subprocess.Popen(command, stdin=file, stdout=subprocess.PIPE, **options) for file in (one, other)]
        for found in (printed(job.communicate(timeout=300)[0]) for job in jobs):
            assert found["bonded"] == pytest.approx(found["free"]) and found["free"][1] < -1
    assert sorted(path.suffix for path in (tmp_path / "cache/eqlayers").iterdir()) == [".lock", ".so"]


def test_without_a_compiler_the_fix_runs_and_refuses_what_it_would_get_wrong(tmp_path):
    nothing = {"CXX": "false", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    script = SCRIPTS["dynamics"] + '\nprint "= end $(pe) $(press) $(c_sums[2])"'
    output = run_eam(tmp_path, script, ranks=2, **nothing)
    assert output.count("acts as a fix") == 1 and "false failed" in output
    assert printed(output)["end"] == pytest.approx(printed(run_eam(tmp_path, script))["end"], rel=1e-8)
    for script, message in (
        (SCRIPTS["gcmc"], "`fix mc all gcmc` would not see the model"),
        (alloy() + HEAT_FLUX, "`compute heat/flux` would be wrong"),
        (alloy(potential="pair_style eqlayers head omat\npair_coeff * * any Cu Ag"), "has no option `head`"),
        (alloy(potential="fix s all ti/spring 1 1 0\ninclude potential.in"), "fix s (ti/spring)"),
    ):
        assert message in run_eam(tmp_path, script, status=1, **nothing)
