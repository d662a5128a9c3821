"""However the portfolio is stored or saved, it reads as the same cells."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

from sparkrate import InputError, fit
from sparkrate.compute import machine
from sparkrate.compute.session import NANOSECONDS_SETTING
from sparkrate.portfolio.inputs import Inputs
from sparkrate.sources import csv_files, text_files
from sparkrate.sources.delta_tables import open_from_log
from sparkrate.sources.opening import open_source
from sparkrate.sources.plain_frames import open_plain_frame
from sparkrate.sources.source import wanted_of
from sparkrate.spec.load import load_spec
from sparkrate.spec.sources import Input
from tests.delta_tables import write_delta
from tests.support import WITHOUT_AND_WITH_SPARK, portfolio, read, spec_for

DATA = portfolio(300).replace({"zone": {"a": "Škåne", "b": 'the "b", or; so'}}).assign(note="x")
DATA["claim_amount"] *= 10
CSV = DATA.to_csv(index=False)


def assert_reads_as_data(source, copies=1, **policies):
    found = read(spec_for(source, policies=policies))
    assert found.reconciliation.read.rows == copies * len(DATA)
    assert found.reconciliation.used.amount == pytest.approx(copies * DATA.claim_amount.sum())
    by_zone = (copies * DATA.groupby("zone").exposure.sum()).to_dict()
    exposure = found.experience["zone"].without(None)[0]
    assert dict(zip(found.factors["zone"].levels, exposure, strict=True)) == pytest.approx(by_zone)


def dressed(amounts):
    return DATA.assign(claim_amount=DATA.claim_amount.map(amounts))


FORMS = {
    "plain": CSV.encode(),
    "mixed line ends": CSV.replace("\n", "\r\n", 100).encode(),
    "a title that is also a value": ("x\n" + DATA.iloc[:, ::-1].to_csv(index=False)).encode(),
    "byte-order mark and CRLF": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": DATA.to_csv(index=False, sep="\t").encode("utf-16"),
    "windows-1252": CSV.encode("windows-1252"),
    "semicolons and decimal commas": DATA.to_csv(index=False, sep=";", decimal=",").encode(),
    "pipes, all quoted": DATA.to_csv(index=False, sep="|", quoting=1).encode("utf-8-sig"),
    "title and empty rows": f"Motor book,,,,,,,,,\nas at June\n\n{CSV},,,,,,,,,\n\n".encode(),
    "header in another case": DATA.rename(columns=lambda c: f" {c.upper()} ")
    .to_csv(index=False)
    .encode(),
    "line breaks in a field": DATA.assign(note="one\ntwo").to_csv(index=False).encode(),
    "currency and thousands": dressed("${:,.2f}".format).to_csv(index=False).encode(),
    "euros, points and commas": dressed(lambda x: f"{x:,.2f} €".translate({44: 46, 46: 44}))
    .to_csv(index=False, sep=";", decimal=",")
    .encode("windows-1252"),
    "group headings": f"Who,Risk,Risk,Risk,Who,Cover,Cover,Loss,Loss,More\n{CSV}".encode(),
    "spaces before quotes": DATA.to_csv(index=False, quoting=1).replace('","', '", "').encode(),
    "carriage returns alone": CSV.replace("\n", "\r").encode(),
    "joined end to end": b"".join(
        p.to_csv(index=False).encode("utf-8-sig") for p in (DATA[:99], DATA[99:])
    ),
    "spaces around values": DATA.assign(zone=" " + DATA.zone + "\u00a0")
    .to_csv(index=False)
    .encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_csv_as_people_save_it(tmp_path, form):
    (tmp_path / "book [1].csv").write_bytes(FORMS[form])
    assert_reads_as_data(tmp_path / "book [1].csv")


RECORDS = DATA.to_dict("records")


def json_lines(records, **options):
    return "".join(json.dumps(record, **options) + "\n" for record in records)


def test_json_lines_as_programs_write_them(tmp_path):
    as_text = ({f" {k.upper()}": str(v) for k, v in reversed(r.items())} for r in RECORDS)
    gaps = (r | {"claim_amount": r["claim_amount"] or np.nan, "x": [{}, {}]} for r in RECORDS)
    plain = json_lines(RECORDS, ensure_ascii=False)
    forms = {
        "escaped.jsonl": json_lines(RECORDS).encode(),
        "windows.ndjson": plain.replace("\n", "\r\n \r\n").encode("utf-8-sig"),
        "powershell.json": plain.encode("utf-16"),
        "legacy.jsonl": plain.encode("windows-1252"),
        "text.jsonl.gz": gzip.compress(json_lines(as_text).encode()),
        "python.jsonl": json_lines(gaps).encode(),
    }
    for name, content in forms.items():
        (tmp_path / name).write_bytes(content)
    # A spec that was written for a CSV file must not turn JSON's points into thousands.
    assert_reads_as_data(tmp_path, copies=len(forms), decimal=",")


def test_broken_json_lines_are_counted(tmp_path):
    lines = json_lines(RECORDS).splitlines()
    lines[4] += lines[5]
    lines[9] = "17"
    lines[-1] = lines[-1][:-9]
    (tmp_path / "book.jsonl").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"3 rows of broken JSON.*in row 5\..*cut off"):
        read(spec_for(tmp_path / "book.jsonl"))


def opened(path):
    return open_source(Input(source=str(path)), "policies")


def with_totals(label="", rows=DATA):
    return f"{label},,,,,{rows.exposure.sum():.2f},,{rows.claim_count.sum()},,\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", CSV + with_totals("Summe"), 'ends with a row of totals, "Summe,'),
        ("a.csv", CSV[:-2] + '"cut, he', "cut off inside quoted text"),
        ("a.csv", CSV.replace("diesel", "diesel\0"), r"line \d has a NUL"),
        ("a.csv.gz", CSV, "cannot be read"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "an old .xls workbook"),
        ("a.json", json.dumps(RECORDS), "is not JSON Lines"),
        ("a.jsonl", "\n", "is empty"),
        ("a.jsonl", json_lines({str(i): 1} for i in range(2001)), "2,001 keys"),
    ],
    ids=lambda text: str(text)[-20:],
)
def test_a_file_that_is_refused_on_sight(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=message):
        opened(tmp_path / name)


def test_damage_far_beyond_the_first_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_files, "_HEAD_BYTES", 0)
    long = pd.concat([DATA] * 30)
    text = long.to_csv(index=False)
    for encoding in ("utf-8", "utf-16"):
        (tmp_path / "book.csv").write_text(text + with_totals(rows=long), encoding)
        with pytest.raises(InputError, match="ends with a row of totals"):
            opened(tmp_path / "book.csv")
    (tmp_path / "book.csv.gz").write_bytes(gzip.compress(text.encode())[:-20])
    with pytest.raises(InputError, match="is cut off"):
        opened(tmp_path / "book.csv.gz")


def test_a_cut_in_the_last_value_earns_a_warning(tmp_path):
    (tmp_path / "book.csv").write_text("id,amount\n1,250\n2,12")
    (warning,) = opened(tmp_path / "book.csv").warnings
    assert 'no line end after its last value, "12" in column "amount"' in warning
    (tmp_path / "book.csv").write_text("id,amount\n1,250\n2,1200\n")
    assert not opened(tmp_path / "book.csv").warnings


def test_a_folder_of_two_formats(tmp_path):
    (tmp_path / "a.csv").write_text(CSV)
    (tmp_path / "b.jsonl").write_text(json_lines(RECORDS))
    with pytest.raises(InputError, match="different formats"):
        opened(tmp_path)


def test_an_accent_in_a_header_matches_in_either_form(tmp_path):
    (tmp_path / "book.csv").write_text("id,re\u0301gion\n1,a\n", "utf-8")
    assert opened(tmp_path / "book.csv").find("r\u00e9gion").position == 1


def test_the_order_of_day_and_month_is_found_or_asked_for(tmp_path):
    path, dates = tmp_path / "book.csv", {"exposure": {"start": "start", "end": "end"}}
    for start, end in (("03/04/2024", "13/04/2024"), ("4/3/2024", "4/13/2024")):
        DATA.assign(start=start, end=end).to_csv(path, index=False)
        exposure = read(spec_for(path, policies=dates)).reconciliation.used.exposure
        assert exposure == pytest.approx(300 * 11 / 365.25)
    DATA.assign(start="03/04/2024", end="2024-12-31").to_csv(path, index=False)
    with pytest.raises(InputError, match=r'"start".*"03/04/2024".*policies\.dates to day_first'):
        read(spec_for(path, policies=dates))


def test_a_folder_or_glob_whose_files_order_their_columns_differently(tmp_path):
    DATA[:100].to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "b.csv.gz").write_bytes(
        gzip.compress(DATA.iloc[100:, ::-1].to_csv(index=False).encode())
    )
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace("\n", ",\n"))
    assert_reads_as_data(tmp_path)
    assert_reads_as_data(tmp_path / "*")
    DATA.drop(columns="fuel").to_csv(tmp_path / "c.csv", index=False)
    with pytest.raises(InputError, match='differ in the columns "fuel"'):
        read(spec_for(tmp_path))


def test_parquet_delta_tables_and_uris(spark, tmp_path):
    frame = spark.createDataFrame(DATA).coalesce(1)
    frame.write.partitionBy("fuel").parquet(str(tmp_path / "parquet"))
    frame.write.format("delta").save(str(tmp_path / "delta"))
    spark.sql(f"CREATE SCHEMA inputs LOCATION '{tmp_path}/inputs'")
    frame.write.format("delta").partitionBy("fuel").saveAsTable("inputs.book")
    DATA.to_csv(tmp_path / "book.csv", index=False)
    for name in ("parquet", "delta", "book.csv"):
        assert_reads_as_data(tmp_path / name)
        assert_reads_as_data((tmp_path / name).as_uri())
    assert_reads_as_data({"table": "inputs.book"})
    with pytest.raises(InputError, match=r'no table "inputs\.boko"'):
        read(spec_for({"table": "inputs.boko"}))


def test_codes_in_folder_names_stay_as_typed(tmp_path):
    DATA.assign(fuel=np.where(DATA.id % 2, "01", "1")).to_parquet(tmp_path, partition_cols=["fuel"])
    assert read(spec_for(tmp_path)).factors["fuel"].levels == ("01", "1")


@pytest.mark.parametrize("format", ["parquet", "delta"])
def test_arrow_and_spark_read_the_same_from_folder_names(spark, tmp_path, format):
    fuels = np.array(["a/b=50% c", "01", "gås+", None])[DATA.id % 4]
    data = DATA.assign(fuel=fuels, year=2020 + DATA.id % 2)
    frame = spark.createDataFrame(data).coalesce(1)
    frame.write.format(format).partitionBy("fuel", "year").save(str(tmp_path / "book"))
    source = open_source(Input(), "policies", tmp_path / "book")
    names = ["id", "fuel", "year"]
    wanted = wanted_of(source.column(name, "") for name in names)
    batches = (batch for part in source.parts for batch in part.read(wanted))
    rows = [
        row
        for batch in batches
        for row in zip(
            *(batch.columns[source.find(n).position].to_pylist() for n in names), strict=True
        )
    ]
    by_spark = spark.read.format(format).load(str(tmp_path / "book")).orderBy("id").collect()
    assert [(id, fuel, int(year)) for id, fuel, year in sorted(rows)] == [
        tuple(row[name] for name in names) for row in by_spark
    ]
    assert [row[1] for row in sorted(rows)] == list(fuels)


def test_small_files_share_blocks_whatever_their_categories(tmp_path):
    data = portfolio(6400).assign(zone=lambda d: "z" + (d.id // 2 % 800).astype(str))
    for number, rows in data.groupby(data.id // 100):
        rows.astype({"zone": "category"}).to_parquet(tmp_path / f"{number:02}.parquet", index=False)
    found = read(spec_for(tmp_path, frequency={"zip": {"family": "zip", "terms": ["fuel"]}}))
    assert len(found.blocks.items) == machine.cores()
    exposure = dict(
        zip(found.factors["zone"].levels, found.experience["zone"].without(None)[0], strict=True)
    )
    assert exposure == pytest.approx(data.groupby("zone").exposure.sum().to_dict())


def test_parquet_files_that_disagree_on_a_type(tmp_path):
    DATA.to_parquet(tmp_path / "a.parquet")
    DATA.astype({"age": float}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match="one schema"):
        read(spec_for(tmp_path))


def test_dates_as_pandas_writes_them_to_parquet(spark, tmp_path):
    dated = DATA.copy()
    for name, day in (("start", "2023-01-01"), ("end", "2023-01-10")):
        dated.insert(1, name, np.datetime64(day, "ns"))
    dated.loc[0, "exposure"] = -1
    dated.to_parquet(tmp_path / "book.parquet")
    dates = {"exposure": {"start": "start", "end": "end"}}
    for source in (tmp_path, tmp_path.as_uri()):
        exposure = read(spec_for(source, policies=dates)).reconciliation.used.exposure
        assert exposure == pytest.approx(300 * 10 / 365.25)

    spark.conf.set(NANOSECONDS_SETTING, "false")  # as in a caller's own session
    try:
        (reject,) = read(spec_for(tmp_path.as_uri())).rejects().to_arrow().to_pylist()
        assert (reject["id"], reject["exposure"], reject["row_number"]) == ("0", "-1.0", 1)
        with pytest.raises(InputError, match='column "start"'):
            read(spec_for(tmp_path.as_uri(), policies=dates))
        assert read(spec_for(tmp_path, policies=dates)).reconciliation.used.rows == 300
    finally:
        spark.conf.set(NANOSECONDS_SETTING, "true")


@pytest.mark.parametrize("deletion_vectors", [False, True])
def test_rows_deleted_from_a_delta_table_stay_deleted(spark, tmp_path, deletion_vectors):
    writer = spark.createDataFrame(pd.concat([DATA, DATA.assign(id=-1)])).coalesce(1).write
    writer.format("delta").option("delta.enableDeletionVectors", deletion_vectors).save(
        str(tmp_path)
    )
    spark.sql(f"DELETE FROM delta.`{tmp_path}` WHERE id < 0")
    assert_reads_as_data(tmp_path)
    assert Inputs(load_spec(spec_for(tmp_path))).source.version == "delta:1"


@pytest.fixture
def small_stretches(monkeypatch):
    monkeypatch.setattr(text_files, "WHOLE_FILE_BYTES", 0)
    monkeypatch.setattr(text_files, "STRETCH_BYTES", 1500)


@pytest.mark.usefixtures("small_stretches")
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_large_file_is_cut_between_its_rows(tmp_path, form, packed):
    path = tmp_path / ("book.csv.gz" if packed else "book.csv")
    path.write_bytes(gzip.compress(FORMS[form]) if packed else FORMS[form])
    source = opened(path)
    assert sum(len(list(part.read(source.all_columns))) for part in source.parts) > 5
    assert_reads_as_data(path)


@pytest.mark.usefixtures("small_stretches")
@pytest.mark.parametrize("through_spark", WITHOUT_AND_WITH_SPARK)
def test_a_large_file_keeps_its_row_numbers(request, tmp_path, through_spark):
    path = tmp_path / "book.csv"
    rows = DATA.assign(exposure=np.where(DATA.id == 250, "n/a", "1")).to_csv(index=False)
    path.write_text("Motor book\n" + rows)
    if through_spark:
        settings = request.getfixturevalue("spark").conf
        settings.set("spark.sql.files.maxPartitionBytes", 4096)
        request.addfinalizer(lambda: settings.unset("spark.sql.files.maxPartitionBytes"))
    with pytest.raises(InputError, match='"n/a" in row 253'):
        read(spec_for(path.as_uri() if through_spark else path))


def test_empty_lines_count_as_rows_as_they_do_in_an_editor(tmp_path):
    (tmp_path / "book.csv").write_text(with_exposure("n/a").replace("\n3,", "\n\n \n3,"))
    with pytest.raises(InputError, match='"n/a" in row 19'):
        read(spec_for(tmp_path / "book.csv"))


def test_thousands_of_columns(tmp_path):
    extra = pd.DataFrame(0, index=DATA.index, columns=[f"extra {n}" for n in range(2000)])
    DATA.join(extra).to_csv(tmp_path / "book.csv", index=False)
    assert_reads_as_data(tmp_path / "book.csv")


def test_a_folder_yields_the_files_that_spark_reads(spark, tmp_path):
    folder, elsewhere = tmp_path / "book", tmp_path / "elsewhere"
    names = ["_part=1/a.parquet", "_part=1/b.parquet._COPYING_", "_part=1/.c.parquet"]
    names += ["_temporary/0/d.parquet", "../elsewhere/e.parquet", "../f.parquet"]
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        DATA.to_parquet(folder / name)
    (folder / "_part=1" / "empty.parquet").touch()
    (folder / "_part=2").symlink_to(elsewhere)
    (elsewhere / "linked.parquet").symlink_to(tmp_path / "f.parquet")
    assert spark.read.parquet(str(folder)).count() == 3 * len(DATA)
    (elsewhere / "back").symlink_to(folder)
    assert_reads_as_data(folder, copies=3)
    by_part = spec_for(folder, factors={"_part": {}}, frequency={"glm": {"terms": []}})
    assert read(by_part).factors["_part"].levels == ("1", "2")


def test_only_what_a_streaming_job_has_committed_is_read(spark, tmp_path):
    DATA.to_parquet(tmp_path / "book.parquet")
    schema, sink = spark.read.parquet(str(tmp_path)).schema, tmp_path / "_out" / "sink"
    writer = spark.readStream.schema(schema).parquet(str(tmp_path)).writeStream
    writer = writer.option("checkpointLocation", str(tmp_path / "_checkpoint"))
    writer.trigger(availableNow=True).start(str(sink)).awaitTermination()
    DATA.to_parquet(sink / "left-by-a-failed-task.parquet")
    assert spark.read.parquet(str(sink)).count() == len(DATA)
    assert_reads_as_data(sink)


def test_databricks_markers_hide_unfinished_and_replaced_files(tmp_path):
    names = {write: f"part-00000-tid-{write}-0a1b-c000.parquet" for write in (1, 2, 3)}
    for write, name in names.items():
        DATA.to_parquet(tmp_path / name)
        (tmp_path / f"_started_{write}").touch()
    (tmp_path / "_committed_1").write_text(json.dumps({"added": [names[1]], "removed": []}))
    (tmp_path / "_committed_2").write_text(json.dumps({"added": [names[2]], "removed": [names[1]]}))
    assert_reads_as_data(tmp_path)


def test_folders_give_text_files_columns_too_but_only_below_the_source(tmp_path):
    for fuel, rows in DATA.groupby("fuel"):
        (folder := tmp_path / "zone=north" / f"fuel={fuel}").mkdir(parents=True)
        rows.drop(columns="fuel").to_csv(folder / "part.csv", index=False)
    assert_reads_as_data(tmp_path / "zone=north")
    write_delta(tmp_path / "zone=north" / "_table", DATA, partition_by=["fuel"])
    assert_reads_as_data(tmp_path / "zone=north" / "_table")


def test_a_dataframe_is_read_from_its_files_only_if_it_means_no_more(spark, tmp_path):
    DATA.to_parquet(tmp_path / "parquet", partition_cols=["fold"])
    write_delta(tmp_path / "delta", DATA)
    write_delta(tmp_path / "delta", DATA, mode="append")
    parquet = spark.read.parquet(str(tmp_path / "parquet"))
    delta = spark.read.format("delta").load(str(tmp_path / "delta"))
    first_version = (
        spark.read.format("delta").option("versionAsOf", 0).load(str(tmp_path / "delta"))
    )
    swapped = parquet.withColumnsRenamed({"zone": "was"}).withColumnsRenamed({"fuel": "zone"})
    for frame, rows, is_direct in [
        (parquet, 300, True),
        (parquet.select(*reversed(parquet.columns)), 300, True),
        (delta, 600, True),
        (first_version, 300, False),
        (parquet.where("fold = 1"), 75, False),
        (parquet.union(parquet), 600, False),
        (swapped, 300, False),
    ]:
        source = open_source(Input(), "policies", frame)
        assert (source.on_spark is None) == is_direct
        if is_direct:
            assert read(spec_for(), frame).reconciliation.used.rows == rows


def with_exposure(text):
    return DATA.assign(exposure=np.where(DATA.id.isin([15, 40]), text, "1"), claim_amount=0).to_csv(
        index=False
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CSV.partition("\n")[0], "has no rows"),
        (CSV.replace("exposure", "exposur"), 'no column "exposure".*Did you mean "exposur"'),
        (CSV.replace("note", "zone"), '"zone", "zone" have one name'),
        (CSV[:-12], "1 row with more or fewer fields than the header's 10.*row 301.*cut off"),
        (CSV + "Total,,,,,250,,90,1000,\n", "1 row of totals"),
        (CSV + with_totals(), "ends with a row of totals"),
        (
            DATA.assign(zone="a").to_csv(index=False).replace("x\n200,", '"x\n200,'),
            "quote that is not closed.*row 201",
        ),
        (
            "id;zone;fuel;age;exposure;claim_count;claim_amount\n1;a;b;30.000;1;1;5\n",
            '"30.000" in row 2. Set policies.decimal',
        ),
        (with_exposure("n/a"), '"exposure" has 2 values .* "n/a" in row 17.*policies.missing'),
        (with_exposure("1,234"), '"1,234" in row 17. Set policies.decimal'),
        (with_exposure("1d"), '"1d" in row 17'),
        ("PK\x03\x04", "is not a whole xlsx workbook"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    (tmp_path / "book.csv").write_text(content)
    with pytest.raises(InputError, match=f"book.csv.*{message}"):
        read(spec_for(tmp_path / "book.csv"))


def test_text_that_is_not_in_the_stated_encoding(tmp_path):
    (tmp_path / "book.csv").write_bytes(FORMS["windows-1252"])
    with pytest.raises(InputError, match=r"not UTF-8.*policies\.encoding: windows-1252"):
        read(spec_for(tmp_path / "book.csv", policies={"encoding": "utf-8"}))


def test_a_stray_byte_does_not_change_the_encoding_of_the_rest(tmp_path):
    (tmp_path / "book.csv").write_bytes(CSV.encode().replace(b"x\n7,", b"\xe9\n7,"))
    with pytest.raises(InputError, match=r"1 row with bytes that are not UTF-8.*row 8"):
        read(spec_for(tmp_path / "book.csv"))


def test_a_marker_listed_as_missing_rejects_the_row(tmp_path):
    (tmp_path / "book.csv").write_text(with_exposure("n/a"))
    reconciliation = read(
        spec_for(tmp_path / "book.csv", policies={"missing": ["n/a"]})
    ).reconciliation
    assert reconciliation.reasons["missing exposure"].rows == 2


def test_absent_and_cut_off_files(tmp_path):
    DATA.to_parquet(tmp_path / "book.parquet")
    with pytest.raises(InputError, match=r'does not exist. Did you mean "book\.parquet"'):
        read(spec_for(tmp_path / "bok.parquet"))
    (tmp_path / "book.parquet").write_bytes((tmp_path / "book.parquet").read_bytes()[:-100])
    with pytest.raises(InputError, match="not a whole Parquet file"):
        read(spec_for(tmp_path / "book.parquet"))
    (tmp_path / "book.csv.gz").write_bytes(gzip.compress(CSV.encode())[:-100])
    with pytest.raises(InputError, match=r"book\.csv\.gz cannot be read"):
        read(spec_for(tmp_path / "book.csv.gz"))


def test_an_empty_gzip_file_among_others_is_passed_over(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b""))
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    assert_reads_as_data(tmp_path)


def test_a_damaged_log_of_a_streaming_job_is_explained(tmp_path):
    (tmp_path / "a.csv").write_text(CSV)
    (tmp_path / "_spark_metadata").mkdir()
    (tmp_path / "_spark_metadata" / "0").write_text('v1\n{"pa')
    with pytest.raises(InputError, match=r"streaming job.*damaged"):
        opened(tmp_path)


@pytest.mark.parametrize("name", ["book [1]", "motor%20book"])
def test_a_path_that_deltalake_misreads_is_left_to_spark_or_refused(spark, tmp_path, name):
    write_delta(tmp_path / "plain", DATA)
    write_delta(tmp_path / "motor book", DATA.head(100))  # which deltalake would read instead
    folder = str((tmp_path / "plain").rename(tmp_path / name))
    assert open_from_log(folder, name) is None
    assert_reads_as_data(folder)
    with pytest.raises(InputError, match="output: Delta tables cannot be kept"):
        fit(spec_for(output=f"{folder}/out"), policies=DATA)


def test_only_a_frame_that_is_just_its_files_is_read_by_arrow(spark, tmp_path):
    (folder := tmp_path / "book").mkdir()
    for number in range(2):
        DATA.to_parquet(folder / f"{number}.parquet", index=False)

    def is_read_by_arrow(frame):
        return open_plain_frame(frame, "policies") is not None

    for spelling in (str(folder), f"{folder}/", folder.as_uri()):
        assert is_read_by_arrow(spark.read.parquet(spelling)), spelling
    plain = spark.read.parquet(str(folder))
    assert is_read_by_arrow(plain.select("zone", "exposure"))
    assert not is_read_by_arrow(plain.where("exposure > 0.5"))
    assert not is_read_by_arrow(plain.withColumn("exposure", plain.exposure / 2))
    assert not is_read_by_arrow(plain.limit(5))
