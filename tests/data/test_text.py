"""Text tables, Phy's tables and params.py, as people and programs write them."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchclust._utils.errors import InputError
from torchclust.data._loading import load, read
from torchclust.data._readers import events, phy, text
from torchclust.data._readers.common import Options

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
NEWLINES = st.sampled_from(["\n", "\r\n", "\r", "\n\n"])
DIALECTS = st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", "."), (";", ","), ("\t", ","), (", ", ".")])
NOISE = st.lists(st.sampled_from([*'0127.,;\t \n\n"#-e', "unit", "time", "id", "group", "nan", "inf", "start"]))
ROWS = "7,0.25\n7,0.5\n3,0.75\n3,1.25\n"


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def write(content, name="table.csv", encoding="utf-8"):
        (folder / name).write_bytes(content.encode(encoding))
        return folder / name

    return write


def pairs(path, **options):
    spikes = read(path, Options(**options))
    return list(zip(spikes.unit_ids[spikes.rows].tolist(), spikes.seconds.tolist(), strict=True))


@given(
    st.lists(st.tuples(st.sampled_from([0, 7, 412]), st.integers(0, 10**6)), min_size=3, max_size=20),
    st.sampled_from([(), ("unit", "time"), ("Cluster_ID", "Spike_Time")]),
    st.booleans(),
    st.sampled_from(["", "Recording", "# exported on day 3"]),
    DIALECTS,
    NEWLINES,
    ENCODINGS,
)
def test_spike_rows_read_the_same_in_every_dialect(write, spikes, header, swap, title, dialect, newline, encoding):
    expected = [(unit, tick + 0.0625) for unit, tick in spikes]
    rows = [header, *((str(unit), str(time).replace(".", dialect[1])) for unit, time in expected)]
    content = newline.join([title, *(dialect[0].join(row[::-1] if swap else row) for row in rows)])
    assert pairs(write(content, encoding=encoding)) == expected


@given(st.integers(0, 99), st.integers(2, 6), st.sampled_from(["", "unit", None]), st.booleans(), DIALECTS, ENCODINGS)
def test_count_matrices_keep_their_values_and_ids(write, seed, height, corner, named, dialect, encoding):
    counts = np.random.default_rng(seed).poisson(2, (height, 12))
    ids = [f"n{row}" if named else 7 * row + 3 for row in range(height)]
    labelled = named or corner is not None
    rows = [[unit] * labelled + row for unit, row in zip(ids, counts.tolist(), strict=True)]
    header = [] if corner is None else [[corner or '""', *range(12)]]
    recording = load(write("\n".join(dialect[0].join(map(str, row)) for row in header + rows), encoding=encoding), 0.1)
    assert recording.counts.tolist() == counts.tolist()
    assert recording.unit_ids.tolist() == (ids if labelled else list(range(height)))


@given(NOISE)
def test_any_text_is_read_or_refused_with_a_message(write, pieces):
    path = write("".join(pieces))
    for reader in (text.read_text, events.read):
        with contextlib.suppress(InputError):
            reader(path, Options())


@pytest.mark.parametrize(
    "content",
    [
        "# unit time\n" + ROWS.replace(",", " "),
        "unit,time\n-,s\n" + ROWS,
        "unit,time,\n" + ROWS.replace("\n", ",\n"),
        '"unit" "time"\n' + "".join(f'"{n}" {row.replace(",", " ")}\n' for n, row in enumerate(ROWS.split())),
        ",unit,time\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split())),
        ROWS.replace("7,", "\uff17,"),
        ROWS.replace("7,", "7.0,"),
        f"```\n{ROWS}```",
    ],
)
def test_other_programs_exports(write, content):
    assert pairs(write(content)) == [(7, 0.25), (7, 0.5), (3, 0.75), (3, 1.25)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("7,#DIV/0!\n" + ROWS, {}, "Line 1 .*#DIV/0!"),
        ("unit,time\n7,about 0.1\n" + ROWS, {}, "Line 2 .*about"),
        ("unit,time\n" + ROWS + "#REF!,2.5\n", {}, "Line 6 .*#REF!"),
        (ROWS + "7", {}, "Line 5 .*cut short"),
        (ROWS + "412,nan", {}, "Unit 412"),
        ("7;1.250\n7;2.500\n", {}, "decimals or thousands"),
        ("7\t1,250\n7\t2,500\n", {}, "decimals or thousands"),
        (ROWS.replace(",", ";"), {"decimal": ","}, "decimal mark"),
        ("trial,unit\n1,7\n1,3\n2,7\n", {}, "no times"),
        ("unit,amplitude\n" + ROWS, {}, "no times"),
        ("unit,sample\n" + ROWS, {}, "not in seconds"),
        ("sorted unit time (ms)\n" + ROWS.replace(",", " "), {}, "not in seconds"),
        ("Spike times, first mouse\n" + ROWS, {}, "look like units"),
        ("1,5\n2,6\n3,9\n", {}, "--columns"),
        ("unit,time,sample,a,b,c\n1,2,3,4,5,6\n", {}, "head just two"),
    ],
)
def test_what_is_ambiguous_or_spoilt_is_refused(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read(write(content), Options(**options))


@pytest.mark.parametrize("names", [["=1+1", "<b>"], ["1.1", "1.10"], ["#1", "#2"]])
def test_unit_names_stay_as_written(write, names):
    assert pairs(write(f"unit,time\n{names[0]},0.5\n{names[1]},1.5\n")) == [(names[0], 0.5), (names[1], 1.5)]


def test_samples_stay_exact(write):
    assert read(write(f"unit,sample\n1,{2**53 + 1}\n"), Options(sample_rate=3e4)).times.tolist() == [2**53 + 1]


def test_a_transposed_table_takes_its_ids_from_the_header(write):
    recording = load(write("time,A,B\n0.0,1,0\n0.1,2,5\n0.2,,1\n"), 0.1, transpose=True)
    assert recording.unit_ids.tolist() == ["A", "B"]
    np.testing.assert_array_equal(recording.counts, [[1, 2, np.nan], [0, 5, 1]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("2.5\n0.5\n", [2.5, 0.5]),
        ("0.5,1.5,4\n", [0.5, 1.5, 4]),
        ("trial,gender,start,end\n1,f,0.5,1\n2,m,2,3\n", [[0.5, 1], [2, 3]]),
        ("cue_time,reward_time\n0.5,1\n2,3\n", "which columns"),
        ("1,0.5\n2,7.5\n3,9\n", "which columns"),
        ("onset_ms\n500\n", [0.5]),
        ("onset_frame\n500\n", "not in seconds"),
    ],
)
def test_event_files(write, content, expected):
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            events.read(write(content), Options())
    else:
        assert events.read(write(content), Options()).tolist() == expected


@pytest.fixture(scope="module")
def sorted_folder(write):
    folder = write("", "params.py").parent
    np.save(folder / "spike_times.npy", np.arange(3) * 30_000)
    np.save(folder / "spike_clusters.npy", [0, 7, 412])
    return folder


@given(
    st.dictionaries(st.sampled_from([0, 7, 412, 900]), st.sampled_from(["good", "MUA", "noise"]), min_size=1),
    st.sampled_from(["cluster_id", "id", "Cluster_ID"]),
    st.sampled_from(["group", "KSLabel"]),
    st.sampled_from("\t,;"),
    NEWLINES,
    ENCODINGS,
)
def test_phy_labels_reach_their_units(write, sorted_folder, labels, key, column, mark, newline, encoding):
    write(newline.join(f"{a}{mark}{b}" for a, b in [(key, column), *labels.items()]), "cluster_group.tsv", encoding)
    found = read(sorted_folder, Options(sample_rate=3e4))
    assert found.metadata["quality"].tolist() == [labels.get(unit, "unsorted").lower() for unit in (0, 7, 412)]


@given(NOISE)
def test_any_phy_table_is_read_or_refused(write, sorted_folder, pieces):
    write("id\tgroup\tdepth\n" + "".join(pieces), "cluster_group.tsv")
    with contextlib.suppress(InputError):
        phy.read_phy(sorted_folder, Options(sample_rate=3e4))


@pytest.mark.parametrize(("rows", "message"), [("7\tgood\n7\tmua", "again"), ("7\tmäßig", "code page")])
def test_unclear_phy_labels_are_refused(write, sorted_folder, rows, message):
    write(f"cluster_id\tgroup\n{rows}", "cluster_group.tsv", "cp1252")
    with pytest.raises(InputError, match=message):
        load(sorted_folder, 0.1, 3e4)


@given(
    st.floats(1, 1e6),
    st.sampled_from(["sample_rate = {}", "sample_rate={} # Hz", "sample_rate = np.float64({})", "sample_rate = '{}'"]),
    st.permutations([r"dat_path = 'C:\Users\new.bin'", "# sample_rate = 1", "raise SystemExit", None]),
    NEWLINES,
    ENCODINGS,
)
def test_params_are_parsed_and_never_run(write, rate, form, lines, newline, encoding):
    content = newline.join(line or form.format(rate) for line in lines)
    assert phy.stated_sample_rate(write(content, "other.py", encoding)) == rate


@pytest.mark.parametrize("value", ["", "fs", "3 * 10000", "[30000]", "True"])
def test_a_rate_that_is_no_plain_number_is_not_stated(write, value):
    assert phy.stated_sample_rate(write(f"sample_rate = {value}", "other.py")) is None
