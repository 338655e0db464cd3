import pytest

from eqlayers.inspection import main
from tests.reference import multiplicity


def run(capsys, *argv):
    main(argv)
    return " ".join(capsys.readouterr().out.split())


def test_a_pair(capsys):
    output = run(capsys, "(2*2*2)o + (1*3)o", "(3*4)o")
    assert "dimension 146" in output and "21 weights" in output and "2o 1 x 6 6" in output


def test_rank_thirty_is_counted(capsys):
    assert f"{sum(multiplicity(30, l) ** 2 for l in range(31)):,} weights" in run(capsys, "T30", "T30")


def test_other_groups_and_pairs_without_a_map(capsys):
    assert "(2,1) 8 2" in run(capsys, "T3", "--group", "SU3")
    assert "0 weights no equivariant map" in run(capsys, "T1", "T2")


def test_a_typo(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["T2+Q"])
    assert "position 3" in capsys.readouterr().err
