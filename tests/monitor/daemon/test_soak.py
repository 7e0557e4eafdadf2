from tests.soak import run_soak


def test_brief_soak_neither_loses_nor_duplicates_alarms(tmp_path):
    assert "1 kill" in run_soak(tmp_path, seconds=1, seed=0, pace=10)
