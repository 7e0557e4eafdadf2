import pytest

from monitor.errors import InputError
from monitor.evaluation.manifest import find_record, get_record_names, load_databases


@pytest.mark.parametrize("database", load_databases())
def test_each_record_has_exactly_one_set_and_role(database):
    assert len(set(get_record_names(database))) == len(get_record_names(database)) > 0


@pytest.mark.parametrize("role", ["fit", "validate"])
def test_the_copies_of_a_patient_have_the_same_role(role):
    copied = set(get_record_names("chapman")) & set(get_record_names("chapman500", roles=[role]))
    assert copied
    assert copied <= set(get_record_names("chapman", roles=[role]))
    assert ("118" in get_record_names("mitdb", roles=[role])) == (
        "118e00" in get_record_names("nstdb", roles=[role])
    )


def test_held_out_record_counts_match_the_documented_ones():
    counts = {
        name: len(get_record_names(name, *database.report))
        for name, database in load_databases().items()
        if database.report
    }
    assert counts == {"mitdb": 22, "svdb": 10, "challenge2015": 100, "challenge2017": 569}


@pytest.mark.parametrize(
    ("database", "path"),
    [
        ("svdb", "svdb/801"),
        ("svdb", "more/svdb/801"),
        ("svdb", "check/svdb/802"),
        ("ludb", "ludb/1.0.1/data/10"),
        ("challenge2017", "challenge-2017/training/A00/A00001"),
        ("ltafdb", "more/ltafdb-labels/00"),
    ],
)
def test_a_record_is_found_in_any_layout(tmp_path, database, path):
    record = tmp_path / path
    record.parent.mkdir(parents=True)
    record.with_suffix(".hea").touch()
    assert find_record(tmp_path, database, record.name) == record


def test_error_names_a_missing_record_and_its_expected_directory(tmp_path):
    with pytest.raises(InputError, match=f"svdb's record 801 is missing: put it in {tmp_path}"):
        find_record(tmp_path, "svdb", "801")
