import numpy as np
import pytest

from patternveil.experiments import ads, tdrive
from patternveil.experiments.synthetic import Generator, Workload


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def taxi_folder(tmp_path_factory):
    """Random walks in T-Drive's layout, with a point off the map and an empty file."""
    folder, random = tmp_path_factory.mktemp("taxis"), np.random.default_rng(1)
    for taxi in range(1, 17):
        walk = np.array([116.4, 39.95]) + random.normal(0, 0.004, (200, 2)).cumsum(axis=0)
        times = np.datetime64("2008-02-02T12:00:00") + np.arange(200) * 300
        lines = [
            f"{taxi},{str(time).replace('T', ' ')},{lon:.5f},{lat:.5f}\r\n"
            for time, (lon, lat) in zip(times, walk, strict=True)
        ]
        (folder / f"{taxi}.txt").write_text(
            "".join([*lines, f"{taxi},2008-02-04 00:00:00,0,0\r\n"])
        )
    (folder / "17.txt").touch()
    return folder


@pytest.fixture(scope="session")
def ads_folder(tmp_path_factory):
    """The three tables with all their published columns, and the space that ends one header."""
    folder = tmp_path_factory.mktemp("ads")
    shown, users, goods = ads.generated_tables(3000, seed=0)
    lines = {
        "raw_sample.csv": [
            "user,time_stamp,adgroup_id,pid,nonclk,clk",
            *(f"{u},{t},{ad},430548_1007,{1 - c},{c}" for u, t, ad, c in shown.rows()),
        ],
        "user_profile.csv": [
            "userid,cms_segid,cms_group_id,final_gender_code,age_level,pvalue_level,"
            "shopping_level,occupation,new_user_class_level ",
            *(f"{u},0,5,{gender},{age},,3,0,{city}" for u, gender, age, city in users.rows()),
        ],
        "ad_feature.csv": [
            "adgroup_id,cate_id,campaign_id,customer,brand,price",
            *(f"{ad},{category},83237,1,NULL,{price}" for ad, category, price in goods.rows()),
        ],
    }
    for name, own in lines.items():
        (folder / name).write_text("\n".join(own) + "\n")
    return folder


@pytest.fixture(scope="session")
def scenarios(taxi_folder, ads_folder):
    events, areas = tdrive.read_taxis(taxi_folder), tdrive.Areas.drawn(0)
    return {
        **{hiding: areas.scenario(events, hiding, 0) for hiding in ("which", "whether")},
        "ads": ads.Shop.read(ads_folder).scenario(0),
        "synthetic": Generator(Workload(), 0).scenario(8000),
    }


@pytest.fixture(scope="session")
def timelines(scenarios):
    from patternveil.experiments.comparison.timeline import Timeline, columns_in

    return {name: Timeline(s, columns_in(s), s.judge) for name, s in scenarios.items()}
