import numpy as np
import pandas as pd
import pytest

import jaxseason as js

DAYS = pd.date_range("2020-02-28", periods=3)
TEMPERATURE, RAIN = [25.0, np.nan, 27.5], [0.0, 12.7, 2.54]
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
POWER = (
    "-BEGIN HEADER-\nDates (month/day/year): 02/28/2020 through 03/01/2020\nParameter(s):\n"
    "T2M      Temperature at 2 Meters (C)\nPRECTOTCORR   Precipitation Corrected (mm/day)\n-END HEADER-\n"
)
GHCN = "STATION,DATE,NAME,PRCP,TAVG\n" + "".join(f'XX000000001,{day:%F},"A, B",{{}},{{}}\n' for day in DAYS)


def table(header, *rows):
    return f"{header}\n" + "".join(f"{day:%F},{row}\n" for day, row in zip(DAYS, rows, strict=True))


def twelve(value):
    return ",".join([str(value)] * 12)


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        files = [tmp_path / f"{at}.csv" for at in range(len(contents))]
        for file, content in zip(files, contents, strict=True):
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        return js.read_climate(files, **options)

    return read


LAYOUTS = {
    "plain": table("date,temperature,rainfall", "25,0", ",12.7", "27.5,2.54"),
    "POWER by date": POWER
    + "YEAR,MO,DY,T2M,T2M_MAX,PRECTOTCORR\n"
    + "2020,2,28,25,30,0\n2020,2,29,-999.0,30,12.7\n2020,3,1,27.5,30,2.54",
    "POWER by day": "YEAR,DOY,T2M,PRECTOTCORR\n2020,59,25,0\n2020,60,-999,12.7\n2020,61,27.5,2.54\n",
    "Open-Meteo": "latitude,longitude,elevation,utc_offset_seconds,timezone,zone\n9.1,7.4,480,0,GMT,GMT\n\n"
    + table(
        "time,apparent_temperature (°F),temperature_2m_mean (°F),rain_sum (inch),precipitation_sum (inch)",
        *("90,77,0,0", "90,NaN,0,0.5", "90,81.5,0,0.1"),
    ),
    "Open-Meteo re-saved": (
        "latitude,longitude,\n9.1,7.4,\n,,\ntime,temperature_2m_mean (°C),rain_sum (mm)\n"
        "2/28/2020,25,0\n2/29/2020,,12.7\n3/1/2020,27.5,2.54\n"
    ).encode("cp1252"),
    "Meteostat": table("time,tavg,tmin,tmax,prcp,snow", "25,20,33,0,", ",20,33,12.7,", "27.5,20,33,2.54,"),
    "extremes": table("Date,Tmin,Tmax,Rain (cm)", "20,30,T", "20,,1.27", "25,30,0.254"),
    "kelvin": table("date,t2m,precip_mm_day", "298.15,0", "-9999,12.7", "300.65,2.54"),
    "suffixes": table(",TempF,rain_in", "77,0", "NA,0.5", "81.5,0.1"),
    "row of units": table("date,temp,rain\n,[K],[m]", "298.15,0", ",0.0127", "300.65,0.00254"),
    "continental": "Fecha;Temperatura media;Lluvia\n01.03.2020;27,5;2,54\n29.02.2020;;12,7\n28.02.2020;25;0",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_daily_layouts(read, layout):
    record = read(LAYOUTS[layout])
    np.testing.assert_array_equal(record.time, DAYS)
    np.testing.assert_allclose(record.temperature, TEMPERATURE)
    np.testing.assert_allclose(record.rainfall, RAIN)
    assert (record.temperature.units, record.rainfall.units) == ("°C", "mm/day")


def test_a_workbook(tmp_path):
    pd.DataFrame(dict(Date=DAYS, Temp=TEMPERATURE, Rain=RAIN)).to_excel(tmp_path / "a.xlsx", index=False)
    record = js.read_climate(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(record.time, DAYS)
    np.testing.assert_allclose(record.to_dataarray(), [TEMPERATURE, RAIN])


def test_ghcn_tenths_are_told_from_its_other_exports(read):
    tenths = read(GHCN.format('"    0"', '"  250"', 127, "", 25, 275))
    metric = read(GHCN.format(0.0, 25.0, 12.7, "", 2.5, 27.5))
    for record in tenths, metric:
        np.testing.assert_allclose(record.to_dataarray(), [TEMPERATURE, [0, 12.7, 2.5]])
    with pytest.raises(js.ModelError, match="--temperature-unit"):
        read(GHCN.format("0.00", 30, "0.50", 32, "0.10", 28))


def test_a_value_that_failed_ghcn_quality_checks_is_missing(read):
    record = read(table("DATE,TAVG,TAVG_ATTRIBUTES", '250,"H,,S"', '400,",O,S"', '275,",,S"'))
    np.testing.assert_allclose(record.temperature, TEMPERATURE)


def test_power_months_are_daily_means_but_their_sums_are_totals(read):
    header = f"PARAMETER,YEAR,{MONTHS.upper()},ANN\nT2M,2020,{twelve(25)},25\nPS,2020,{twelve(99)},99\n"
    means = read(POWER + header + f"PRECTOTCORR,2020,{twelve(2)},2\n")
    sums = read(header + f"PRECTOTCORR_SUM,2020,{twelve(58)},696\n")
    np.testing.assert_array_equal(means.time, pd.date_range("2020-01", periods=12, freq="MS"))
    np.testing.assert_allclose(means.to_dataarray(), [[25] * 12, [2] * 12])
    np.testing.assert_allclose(sums.rainfall[:2], [58 / 31, 2])


def test_the_world_bank_gives_two_files(read):
    layout = "Variable:,{0}\nCountry:,Utopia\n," + MONTHS + "\n1903,{1}\n1904,{1}\n"
    record = read(layout.format("pr", twelve(7)), layout.format("tas", twelve(20.5)))
    np.testing.assert_allclose(record.rainfall[[0, 1, 13]], [7 / 31, 7 / 28, 7 / 29])
    np.testing.assert_allclose(record.temperature, [20.5] * 24)


def test_twelve_means_need_no_year(read):
    record = read("month,temp,rain (mm)\n" + "".join(f"{month},20,62\n" for month in MONTHS.split(",")))
    assert record.time.dt.month.values.tolist() == list(range(1, 13))
    assert record.rainfall[0] == 2


@pytest.mark.parametrize(
    "content",
    [
        "time,rain (mm)\n2020-01-01T12:00,0.5\n2020-01-01T13:00,1\n",
        "time,rain (mm)\n2020-01-01 12:00:00+05:30,0.5\n2020-01-01 13:00:00+05:30,1\n",
        "date,time,rain (mm)\n1/1/2020,12:00 PM,0.5\n1/1/2020,1:00 PM,1\n",
        "YEAR,MO,DY,HR,rain (mm/h)\n2020,1,1,12,0.5\n2020,1,1,13,1\n",
    ],
)
def test_hourly_rain_becomes_a_daily_rate(read, content):
    record = read(content)
    np.testing.assert_array_equal(record.time, pd.date_range("2020-01-01 12:00", periods=2, freq="h"))
    np.testing.assert_allclose(record.rainfall, [12, 24])


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d %b %Y",
        "%d-%b-%y",
        '"%B %d, %Y"',
        '"%a, %d %b %Y"',
        None,
    ],
)
def test_spellings_of_dates(read, spelling):
    texts = DAYS.strftime(spelling) if spelling else ["43889", "43890", "43891"]
    np.testing.assert_array_equal(read("date,temp\n" + "".join(f"{text},20\n" for text in texts)).time, DAYS)


def test_the_order_of_day_and_month_is_asked_for(read):
    content = "date,temp\n01/02/2020,20\n01/03/2020,21\n"
    with pytest.raises(js.ModelError, match=r"day_first=.*--day-first"):
        read(content)
    assert read(content, day_first=True).time[0] == np.datetime64("2020-02-01")
    assert read(content, day_first=False).time[0] == np.datetime64("2020-01-02")


def test_options_name_columns_and_units(read):
    content = table("when,printed,a,b (mm)", *(f"2021-01-01,{row}" for row in ("77,0", ",0.5", "81.5,0.1")))
    options = dict(temperature_column="A", temperature_unit="°F", rainfall_column="b", rainfall_unit="in")
    np.testing.assert_allclose(
        read(content, date_column="when", **options).to_dataarray(), [TEMPERATURE, RAIN]
    )
    with pytest.raises(js.ModelError, match=r"'when', 'printed'.*--date-column"):
        read(content, **options)


def test_files_of_different_years_are_joined_and_of_different_places_refused(read):
    first = table("date,temp", 20, 21, 22)
    assert read(first.replace("2020-02", "2024-02").replace("2020", "2024"), first).sizes["time"] == 6
    with pytest.raises(js.ModelError, match="differ in temperature on 2020-02-29"):
        read(first, table("date,temp", 20, 25, 22))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table("date,temp", 77, 78, 80), {}, r"temperature_unit= \(--temperature-unit\)"),
        (table("date,temp", 277, 278, 280), {}, "--temperature-unit"),
        (table("date,temp (C)", 77, 78, 80), {}, "3 impossible values"),
        (table("date,temp (R)", 20, 20, 20), {}, "unknown unit"),
        (table("date,temp", 20, 20, 20), dict(temperature_unit="mm"), "Unknown unit"),
        (table("date,temp (F),rain", "70,1", "70,2", "70,0"), {}, r"rainfall_unit= \(--rainfall-unit\)"),
        (table("date,temp,pr", "20,1e-5", "20,2e-5", "20,0"), {}, "--rainfall-unit"),
        (table("date,precip", 1, 2, 0), {}, "--rainfall-unit"),
        ("date,rainfall\n2020-01,3\n2020-02,4\n", {}, "--rainfall-unit"),
        (f"year,{MONTHS}\n2020,{twelve(90)}\n", {}, "'value'.*--rainfall-column"),
        (
            f"year,{MONTHS}\n2020,{twelve(90)}\n",
            dict(rainfall_column="value", rainfall_unit="mm/day"),
            "any place",
        ),
        (table("date,temp,tavg", "1,2", "1,2", "1,2"), {}, r"'temp', 'tavg'.*--temperature-column"),
        (table("date,temp", 1, 2, 3), dict(rainfall_column="wet"), "Unknown column 'wet'"),
        (table("date,temp", -999, -999, -999), {}, "every value"),
        ("n,temp\n1,20\n2,20\n", {}, "--date-column"),
        (
            "date,temp\n2020-01-01,20\n2020-01-01,25\n",
            {},
            "line 3.*second value for 2020-01-01, after line 2",
        ),
        ("date,temp\n2021-02-27,20\n2021-02-28,20\n2021-02-29,25\n", {}, "line 4.*not a date"),
        ("date,temp\n13/01/2020,20\n01/14/2020,25\n", {}, "line 3.*with the day first"),
        ("YEAR,DOY,T2M\n2021,365,20\n2021,366,20\n", {}, "not a day of that year"),
        ("date,temp\n2020-01-01,20\n2021-01-01,25\n", {}, "every 366 days"),
    ],
)
def test_it_asks_and_does_not_guess(read, content, options, message):
    with pytest.raises(js.ModelError, match=message):
        read(content, **options)


def test_what_is_left_out_is_said(read):
    with pytest.warns(js.ModelWarning, match="no temperature is read.*'tmax'"):
        assert list(read(table("date,tmax,rain (mm)", "30,0", "30,1", "30,2"))) == ["rainfall"]
    with pytest.warns(js.ModelWarning, match="no rainfall is read.*Regen"):
        read(table("date,temp,Regen (mm)", "30,0", "30,1", "30,2"))
    with pytest.warns(js.ModelWarning, match="250 °C on 2020-02-29"):
        np.testing.assert_allclose(read(table("date,temp (C)", 25, 250, 27.5)).temperature, TEMPERATURE)
    with pytest.warns(js.ModelWarning, match="another table begins on line 6"):
        assert read(table("time,temp", 1, 2, 3) + "\n" + table("time,wind", 4, 5, 6)).sizes["time"] == 3


@pytest.mark.parametrize(
    ("name", "means"),
    {
        "power_daily_doy_hochiminh": dict(temperature=27.6734, rainfall=3.5247),
        "power_daily_doy_noheader_ethiopia": dict(temperature=16.0685, rainfall=3.6338),
        "power_daily_doy_noheader_nigeria": dict(temperature=26.6569, rainfall=4.2139),
        "power_daily_ymd_manaus": dict(temperature=27.0924, rainfall=5.5266),
        "openmeteo_daily_colombo_excel": dict(temperature=26.6081, rainfall=7.4641),
        "openmeteo_daily_jaffna": dict(temperature=27.7077, rainfall=3.5258),
        "meteostat_daily_mombasa": dict(temperature=26.7864, rainfall=3.3258),
        "ghcnd_mumbai_santacruz": dict(temperature=27.4042, rainfall=7.8145),
        "power_monthly_bontang_indonesia": dict(temperature=27.1269, rainfall=6.8542),
        "cckp_tas_monthly_thailand": dict(temperature=26.4972),
        "cckp_pr_monthly_thailand": dict(rainfall=4.3235),
    }.items(),
)
def test_means_of_real_files(data_folder, name, means):
    record = js.read_climate(data_folder / f"{name}.csv")
    assert {variable: float(record[variable].mean()) for variable in record} == pytest.approx(means, abs=1e-4)
