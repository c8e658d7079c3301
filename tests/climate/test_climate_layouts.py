"""Climate records in the layouts of weather services."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from command_line import refusal as command_refusal
from command_line import run
from table_files import days, offered, refusal, table, written

import jaxseason as js

DAYS = days("2021-01-30", 4)
RAIN, HEAT = np.array([0, 12.7, 25.4, 38.1]), np.array([20, 22.5, 25, 27.5])
TENTHS = [0, 127, 254, 381]


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: js.read_climate(written(tmp_path, content), **options)


@pytest.mark.parametrize(
    ("notes", "cells"),
    [
        ("15-22 DATE : Date YYYYMMDD\n24-28 RR   : precipitation amount in 0.1 mm", TENTHS),
        ("# RR = Etmaalsom (in 0.1 mm) (-1 voor <0.05 mm)", [-1, 127, 254, 381]),
        ("Rainfall in tenths of a millimetre", TENTHS),
        ("Units: mm x 10", TENTHS),
        ("RR: rain (mm*10)", TENTHS),
        ("units,mm\nscale_factor,0.1", TENTHS),
        ('RR:units = "0.1 mm"', TENTHS),
        ("Rain in mm; values are scaled by a factor of 10", TENTHS),
        ("Precipitación en décimas de mm", TENTHS),
        ("All values in tenths", TENTHS),
        ("Rain in mm; divide by 10", TENTHS),
        ("Precipitation in hundredths of inches", [0, 50, 100, 150]),
        ("Temperature in °F, rain in inches", [0, 0.5, 1, 1.5]),
        ("Unit: in", [0, 0.5, 1, 1.5]),
        ("Daily rainfall (cm)", [0, 1.27, 2.54, 3.81]),
        ("Rainfall at Baltimore, MD\nRain gauge height (m): 1.5", RAIN),
        ("Rainfall at Mumbai, IN\nElevation in m\nMap scale 1:50000", RAIN),
        ("Rain to the nearest 0.1 mm; trace is less than 0.1 mm", RAIN),
        ("Rain in mm, cloud cover in tenths", RAIN),
        ("Snow depth in cm\nWind in 0.1 m/s, scale factor 0.1", RAIN),
    ],
)
def test_the_notes_give_the_unit_of_rain(read, notes, cells):
    np.testing.assert_allclose(read(table(f"{notes}\nDATE,RR", DAYS, cells)).rainfall, RAIN)


@pytest.mark.parametrize(
    ("notes", "cells"),
    [
        ("TG : mean temperature in 0.1 &#176;C", [200, 225, 250, 275]),
        ("# TG = Daily mean temperature in (0.1 degrees Celsius)", [200, 225, 250, 275]),
        ("Temperatures are in degrees Fahrenheit", [68, 72.5, 77, 81.5]),
        ("TG: units K, scale_factor 0.01, add_offset 273.15", [2000, 2250, 2500, 2750]),
    ],
)
def test_the_notes_give_the_unit_of_temperature(read, notes, cells):
    np.testing.assert_allclose(read(table(f"{notes}\nDATE,TG", DAYS, cells)).temperature, HEAT)


@pytest.mark.parametrize(
    "content",
    [
        table("RR: rain in 0.1 mm\ndate,RR (mm)", DAYS, TENTHS),
        table("Rain in mm, multiply by 10\ndate,RR", DAYS, TENTHS),
        table("Kano airport, 1/10 mm\ndate,RR", DAYS, TENTHS),
        table("Rain in mm, scaled to integers\ndate,RR", DAYS, TENTHS),
        table("Latitude: 5; units: 0.1 mm\ndate,RR", DAYS, TENTHS),
        table("Units: imperial\ndate,rainfall", DAYS, TENTHS),
        table("STAID,DATE,RR,Q_RR", "1", DAYS, TENTHS, "0"),
    ],
)
def test_a_doubtful_unit_is_asked_for_and_the_answer_holds(read, content):
    assert "rainfall_unit=" in refusal(read, content)
    np.testing.assert_allclose(read(content, rainfall_unit="0.1mm").rainfall, RAIN)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("date,temp,rain", DAYS, "25", TENTHS), dict(temperature_unit="0.1C")),
        (table("date,temp,pr", DAYS, "25", [1010, 1012, 1008, 1011]), {}),
        (table("date,temp,rain", days("2021", 20), "25", [0, 1] * 10), {}),
        (table("date,mean daily rain (mm),daily mean rain (mm)", days("2021", 4, "MS"), RAIN, RAIN), {}),
    ],
    ids=["tenths beside", "pressure", "flag", "daily mean"],
)
def test_values_that_may_not_be_millimetres_are_asked_about(read, content, options):
    assert "rainfall_unit=" in refusal(read, content, **options)


def test_one_note_may_speak_of_both_variables(read):
    record = read(
        table("Rain and temperature in tenths\ndate,temp,rain", DAYS, 10 * HEAT, TENTHS), rainfall_unit="mm"
    )
    np.testing.assert_allclose(record.to_dataarray(), [HEAT, RAIN])


def test_a_column_called_max_keeps_its_unit(read):
    record = read(table("Date,Max\n,°F", DAYS, "32"), temperature_column="Max")
    np.testing.assert_allclose(record.temperature, 0)


def test_a_word_in_brackets_or_above_says_that_it_is_not_the_mean(read):
    record = read(table("date,Temp (max) (°C),Temp (min) (°C)", DAYS, HEAT + 5, HEAT - 5))
    np.testing.assert_allclose(record.temperature, HEAT)
    assert "--temperature-column" in refusal(read, table("date,Temp (dew point) (°C)", DAYS, HEAT))
    assert "'Soil temp'" in refusal(read, table(",Soil\ndate,temp", DAYS, HEAT))


@pytest.mark.parametrize(
    ("above", "below", "code"),
    [
        ("MISSING VALUE CODE IS -888", "", "-888.0"),
        ("Missing values: 999", "", "999"),
        ("Station X, missing data are shown as 555", "", "555"),
        ("999 = gauge broken", "", "999"),
        ("Missing days were set to -88 throughout", "", "-88"),
        ("NODATA_value 555", "", "555"),
        ("nodata = ***", "", "***"),
        ("", "Keterangan :\n8888: data tidak terukur\nRR: Curah hujan (mm)\n", "8888"),
    ],
)
def test_the_notes_give_a_code(read, above, below, code):
    record = read(table(f"{above}\ndate,RR (mm)", DAYS, [0, code, 25.4, 38.1]) + below)
    np.testing.assert_allclose(record.rainfall, [0, np.nan, 25.4, 38.1])


@pytest.mark.parametrize(
    "notes",
    [
        "Q_RR : quality code for RR (0='valid'; 1='suspect'; 9='missing')",
        "9 days are missing",
        "Missing values: 9",
        "WS: wind speed, missing value = 9",
        "A month with over 9 days missing is shown as ---.",
        "Missing data (more than 9 days missing in month) is marked by  ---.",
        "Gauge 9 marks missing days with a dash",
        "Missing values are shown as NA: 9 days",
    ],
)
def test_a_number_near_the_word_missing_need_not_be_a_code(read, notes):
    record = read(table(f"{notes}\ndate,RR (mm),Q_RR,WS", DAYS, [0, 9, 1, 20], "0", "3"))
    np.testing.assert_allclose(record.rainfall, [0, 9, 1, 20])


def test_a_negative_number_in_a_note_need_not_be_a_code(read):
    record = read(table("Days colder than -9 are missing\ndate,temp (C)", DAYS, [-9, -1, 2, 4]))
    np.testing.assert_allclose(record.temperature, [-9, -1, 2, 4])


@pytest.mark.parametrize(
    ("notes", "trace"),
    [
        ("T = trace, -9 = missing", "T"),
        ("-1 = trace, -9 = missing", "-1.0"),
        ("-1 trace, -9 missing", "-1"),
        ("Trace: 888; missing values are shown as -8 or -9", "888"),
        ("-9 means missing", "<0.1"),
    ],
)
def test_a_trace_is_no_rain_and_no_missing_value(read, notes, trace):
    record = read(table(f"{notes}\ndate,rain (mm)", DAYS, [trace, -9, 25.4, 0]))
    np.testing.assert_allclose(record.rainfall, [0, np.nan, 25.4, 0])


KNMI = table(
    "# STN,YYYYMMDD,   TG,   RH", "  999", days("2021", 4, "D", "%Y%m%d"), [-1, 4, -24, 9], [-1, -1, 36, 0]
)
IN_TENTHS = dict(temperature_unit="0.1C", rainfall_column="RH", rainfall_unit="0.1mm")


def test_a_trace_and_a_code_belong_to_their_column(read, tmp_path):
    heat = [-0.1, 0.4, -2.4, 0.9]
    np.testing.assert_allclose(read(KNMI, **IN_TENTHS).to_dataarray(), [heat, [0, 0, 3.6, 0]])
    for missing in dict(rh=-1), [9999, dict(RH=["-1", 7])]:
        record = read(KNMI, missing=missing, **IN_TENTHS)
        np.testing.assert_allclose(record.to_dataarray(), [heat, [np.nan, np.nan, 3.6, 0]])
    assert "Did you mean 'RH'" in refusal(read, KNMI, missing=dict(RHH=-1), **IN_TENTHS)
    flags = (
        "--temperature-unit 0.1C --rainfall-column RH --rainfall-unit 0.1mm --missing '<=5' --missing RH=-1"
    )
    facts = json.loads(run(f"climate {flags} --json", written(tmp_path, KNMI)).out)
    assert (facts["temperature"]["missing"], facts["rainfall"]["missing"]) == (0, 2)


def test_nines_that_cannot_be_weather_are_a_code(read):
    record = read(table("date,temp (F),prcp (in)", DAYS, [99.9, 999.99, 32, 50], [0.5, 99.99, 99.99, 1]))
    np.testing.assert_allclose(
        record.to_dataarray(), [[67.9 / 1.8, np.nan, 0, 10], [12.7, np.nan, np.nan, 25.4]]
    )


ALIGNED = """\
Example, Norland: monthly maximum and minimum
Estimates are marked with a *, and missing months with ---.
   yyyy  mm   tmax    tmin      af    rain     sun
              degC    degC    days      mm   hours
   2001   1    6.0     0.0       7    31.0     ---
   2001   2    7.0*   -1.0       6    56.0    70.1
   2001   3   10.0     2.0       6     ---   114.0
   2001   4   13.0     5.0       0    90.0   168.1
"""
SPACED = {
    "short row of units": ALIGNED,
    "remarks": ALIGNED.replace("114.0", "114.0  Provisional").replace("168.1", "168.1  Gauge moved 20 m"),
    "blank cells": ALIGNED.replace("     ---", "        ").replace("  70.1", ""),
    "blank and remark": ALIGNED.replace("---   114.0", "      114.0  Provisional"),
    "footer": ALIGNED + "Site closed\nSource: a survey of 2002\n",
    "decimal commas": re.sub(r"(?<=\d)\.", ",", ALIGNED),
    "names of two words": "date      mean temp   rain (mm)\n"
    + "".join(
        f"2001-0{m}   {t:9}   {r:>9}\n" for m, t, r in [(1, 3, 31), (2, 3, 56), (3, 6, ""), (4, 9, 90)]
    ),
    "single spaces": "# year month temp rain(mm)\n"
    "2001 1 3 31\n2001 2 3 56\n2001 3 6 NA\n2001 4 9 90 provisional\n",
}


@pytest.mark.parametrize("layout", SPACED)
def test_columns_between_spaces(read, layout):
    record = read(SPACED[layout])
    np.testing.assert_array_equal(record.time, pd.date_range("2001", periods=4, freq="MS"))
    np.testing.assert_allclose(record.to_dataarray(), [[3, 3, 6, 9], [1, 2, np.nan, 3]])


def test_a_unit_belongs_to_the_column_that_it_stands_under(read):
    lines = [
        "date          temp    rain    snow",
        "                        in      cm",
        "2001-01-01    20.0     1.0     0.0",
        "2001-01-02    21.0     0.5     0.0",
    ]
    np.testing.assert_allclose(read("\n".join(lines)).rainfall, [25.4, 12.7])


@pytest.mark.parametrize(
    "content",
    [
        ALIGNED.replace("---\n", "1.0\n").replace("90.0   168.1\n", "9"),
        ALIGNED.replace("114.0", "114.0  5.5"),
        "year month temp rain(mm)\n2001 1 3 31\n2001 2 56\n2001 3 6 0\n",
    ],
    ids=["broken off", "a further number", "no padding"],
)
def test_a_row_that_does_not_fit_the_columns_is_refused(read, content):
    assert "cells under a header" in refusal(read, content)


def test_a_date_with_its_time_and_a_label_of_two_words_are_one_cell_each(read):
    rows = "".join(f"New York   2001-01-01 0{hour}:00     {hour}.5\n" for hour in range(3))
    record = read("town       time                temp\n" + rows)
    assert record.temperature.to_series().to_dict() == {
        pd.Timestamp(2001, 1, 1, h): h + 0.5 for h in range(3)
    }


def test_extremes_may_come_in_a_file_each(tmp_path):
    files = [
        written(tmp_path, table(f"date,{name}", DAYS, HEAT + by), name)
        for name, by in dict(tmin=-4, tmax=4).items()
    ]
    np.testing.assert_allclose(js.read_climate(files).temperature, HEAT)


def test_a_year_that_begins_in_july_is_flagged(read):
    with pytest.warns(js.ModelWarning, match="months begin with 'Jul'"):
        content = table("year," + ",".join(days("2020-07", 12, "MS", "%b")), [2020, 2021], *["20"] * 12)
        read(content, temperature_column="value")


def test_a_stated_code_that_could_be_weather_is_flagged(read):
    with pytest.warns(js.ModelWarning, match="lies among"):
        record = read(table("missing = -1\ndate,temp (C)", DAYS, [-3, -1, 2, 4]))
    np.testing.assert_allclose(record.temperature, [-3, np.nan, 2, 4])


@pytest.mark.parametrize(
    ("cells", "unit", "expected"),
    [
        ([-120, -99, -60, 15], "0.1C", [-12, -9.9, -6, 1.5]),
        ([250, -99, 260, 270], "0.1C", [25, np.nan, 26, 27]),
        ([32, -99, 41, 50], "F", [0, np.nan, 5, 10]),
        ([-120, -999, -60, 15], "0.1C", [-12, np.nan, -6, 1.5]),
    ],
)
def test_a_usual_code_is_a_value_where_the_weather_makes_it_one(read, cells, unit, expected):
    record = read(table("date,temp", DAYS, cells), temperature_unit=unit)
    np.testing.assert_allclose(record.temperature, expected)


@pytest.mark.parametrize(
    ("times", "cells"), [(days("2021", 4, "MS"), [800, 999.9, 300, 20]), (DAYS, [3, 888, 12, 0])]
)
def test_rain_that_may_be_a_code_is_kept_and_flagged(read, times, cells):
    content = table("date,rain (mm)", times, cells)
    with pytest.warns(js.ModelWarning, match="is read as a value") as caught:
        assert read(content).rainfall.count() == 4
    assert read(content, **offered(str(caught[0].message))).rainfall.count() == 3


@pytest.mark.parametrize("code", ["8888", '"-88,8"', "TTU"])
def test_the_offered_code_works(read, code):
    content = table("TANGGAL,TAVG,RR (mm)", DAYS, '"24,9"', ['"6,1"', code, code, "0"])
    message = refusal(read, content)
    assert "line 3" in message and code.strip('"') in message
    np.testing.assert_allclose(read(content, **offered(message)).rainfall, [6.1, np.nan, np.nan, 0])


PARTS = "2021", [1, 1, 2, 2], [30, 31, 1, 2]
HEADERS = {
    "notes beside": table("TANGGAL,TAVG,RR,,ID WMO,99901", DAYS, HEAT, RAIN, "", ["Nama", "", "", ""], ""),
    "dates in the row of units": table(
        "x,4N,20E,TAVG,precipitation_amount\nYear,Month,Day,K,kg m-2", *PARTS, HEAT + 273.15, RAIN
    ),
    "mm twice": table("Date,,,Temp,Rain\nYYYY,MM,DD,C,mm", *PARTS, HEAT, RAIN),
    "group above": table("Date,Temperature (°C),,Rain\n,max,min,(mm)", DAYS, HEAT + 4, HEAT - 4, RAIN),
    "unit in the group": table(",Temp °F,,Rain mm\nDate,Max,Mean,Total", DAYS, "99", 32 + 1.8 * HEAT, RAIN),
    "statistic above": table(",Max,Mean,\nDate,Temp,Temp,Rain", DAYS, "33", HEAT, RAIN),
    "units above": table(",F,in\ndate,temp,rain", DAYS, 32 + 1.8 * HEAT, RAIN / 25.4),
    "data logger": table("TIMESTAMP,AirTemp,Rain\nTS,Deg C,mm\n,Avg,Tot", DAYS, HEAT, RAIN),
    "YYYY MM DD": table("YYYY,MM,DD,TAVG,PRCP", *PARTS, HEAT, RAIN),
    "day called date": table("Year,Mn,Date,temp,rain", *PARTS, HEAT, RAIN),
    "two-digit year": table("yy,mo,da,temp,rain", "21", *PARTS[1:], HEAT, RAIN),
    "day of the year": table("year,day,temp,rain", "2021", [30, 31, 32, 33], HEAT, RAIN),
    "dd-mm-yy": table("date,temp,rain", days("2021-01-30", 4, "D", "%d-%m-%y"), HEAT, RAIN),
}


@pytest.mark.parametrize("layout", HEADERS)
def test_headers_and_dates(read, layout):
    record = read(HEADERS[layout])
    np.testing.assert_array_equal(record.time, pd.DatetimeIndex(DAYS))
    np.testing.assert_allclose(record.to_dataarray(), [HEAT, RAIN])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Data,Hora UTC", ["2021/03/01", ["0000 UTC", "0100 UTC", "0200 UTC"]]),
        ("date,hour", ["2021-03-01", [0, 100, 200]]),
        ("date,time", ["2021-03-01", [0, 1, 2]]),
        ("fecha,hora", ["01.03.2021", ["0h", "1h", "2h00"]]),
        ("MESS_DATUM", [[2021030100, 2021030101, 2021030102]]),
        ("YYYY,MM,DD,hh,mm", ["2021", "03", "01", ["00", "01", "02"], "00"]),
    ],
)
def test_a_date_and_an_hour(read, header, columns):
    record = read(table(f"{header},rain (mm)", *columns, [0, 0.5, 1]))
    np.testing.assert_array_equal(record.time, pd.date_range("2021-03-01", periods=3, freq="h"))
    np.testing.assert_allclose(record.rainfall, [0, 12, 24])


@pytest.mark.parametrize("spelling", ["%b %d", "%d-%b", "%m/%d"])
def test_days_without_a_year_are_one_year_of_days(read, spelling):
    record = read(table("date,rain (mm)", days("2021", 365, "D", spelling), "2"))
    np.testing.assert_array_equal(record.time, pd.date_range("2001", periods=365))
    np.testing.assert_allclose(record.rainfall, 2)


def test_a_month_from_the_26th_goes_by_the_month_that_holds_most_of_it(read):
    record = read(
        table("from,to,rain (mm)", ["2020-12-26", "2021-01-26"], ["2021-01-25", "2021-02-25"], "62")
    )
    assert record.rainfall.to_series().to_dict() == {pd.Timestamp("2021-01"): 2, pd.Timestamp("2021-02"): 2}


def test_months_that_are_called_averages(read):
    record = read(table("Year,Month_Average,Rainfall_MM", "2021", ["Jan Average", "Feb Average"], [62, 56]))
    np.testing.assert_allclose(record.rainfall, 2)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("time_period", [["2021-01-04/2021-01-10", "2021-01-11/2021-01-17"]]),
        ("week_ending", [["2021-01-10", "2021-01-17"]]),
        ("year,month,iso_week", ["2021", "1", [1, 2]]),
    ],
)
def test_a_week_goes_by_its_first_day(read, header, columns):
    record = read(table(f"{header},rain (mm)", *columns, [7, 14]))
    assert record.rainfall.to_series().to_dict() == {
        pd.Timestamp("2021-01-04"): 1,
        pd.Timestamp("2021-01-11"): 2,
    }


def test_ten_day_totals_keep_their_own_lengths_in_the_mean_year(read):
    every_day = pd.Series(np.where(np.arange(365) % 31 < 20, 1.0, 9.0), pd.date_range("2021", periods=365))
    dekads = every_day.groupby(every_day.index.day.isin([1, 11, 21]).cumsum())
    record = read(table("year,dekad,rain (mm)", "2021", range(1, 37), dekads.sum()))
    np.testing.assert_allclose(record.rainfall, dekads.mean())
    rain = js.mean_year(record)["rainfall"]
    assert np.mean(rain(np.arange(0.25, 365, 0.5))) == pytest.approx(every_day.mean(), rel=1e-4)


def test_monthly_totals_before_daily_ones_are_refused_and_means_flagged(read):
    times = days("2020-09", 4, "MS") + days("2021", 9)
    assert "a month apart" in refusal(read, table("date,rain (mm)", times, "90"))
    with pytest.warns(js.ModelWarning, match="a month apart"):
        read(table("date,temp", times, "20"))


STATIONS = table(
    "station,date,temp", ["Kano"] * 4 + ["Jos"] * 4, DAYS * 2, [30, 31, 32, 33, 20, 777, 777, 22]
)


def test_a_choice_of_place_spares_a_file_of_one_place(tmp_path):
    files = [written(tmp_path, STATIONS), written(tmp_path, table("date,rain (mm)", DAYS, RAIN), "rain.csv")]
    record = js.read_climate(files, where=dict(station="Kano"))
    np.testing.assert_allclose(record.to_dataarray(), [[30, 31, 32, 33], RAIN])


def test_the_command_line_takes_places_and_codes(tmp_path):
    file = written(tmp_path, STATIONS)
    assert "--where station=Kano" in command_refusal("climate", file)
    assert "decimals with a point" in command_refusal("climate --missing -99,9", file)
    facts = json.loads(run("climate --where station=Jos --missing 777,-888 --json", file).out)
    assert (facts["temperature"]["mean"], facts["temperature"]["missing"]) == (21, 2)


def test_fit_has_options_for_each_of_its_two_tables(tmp_path):
    cases = written(tmp_path, table("state,date,cases", [*"aabb"], DAYS[:2] * 2, [1, -1, 3, 4]), "cases.csv")
    fit = f"fit zika {cases} --observe none.py:f --free beta=0:1 --climate {written(tmp_path, STATIONS)}"
    assert "--climate-where station=Kano" in command_refusal(fit)
    assert "--climate-missing temp=777" in command_refusal(
        fit := f"{fit} --climate-where station=Jos --temperature-unit C"
    )
    assert "(--missing cases=-1)" in command_refusal(fit := f"{fit} --climate-missing temp=777")
    assert "(--where state=b)" in command_refusal(fit := f"{fit} --missing -1")
    assert "none.py" in command_refusal(f"{fit} --where state=b")
