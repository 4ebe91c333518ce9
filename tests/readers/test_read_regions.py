"""Domains from WKT, GeoJSON and tables."""

import json

import numpy as np
import pytest
import shapely

from cvxjko.errors import InputError
from cvxjko.readers.regions import domain_from_wkt, read_domain

RING = [[0, 0], [2, 0], [0, 1.5], [0, 0]]
POLYGON = {"type": "Polygon", "coordinates": [RING]}
FEATURE = {"type": "Feature", "properties": {}, "geometry": POLYGON}


@pytest.mark.parametrize(
    "text",
    [
        "POLYGON ((0 0, 2 0, 0 1.5, 0 0))\n",
        "# the yard\nSRID=3857;multipolygon z (((0 0 9, 2 0 9,\n0 1.5 9, 0 0 9)))",
        json.dumps(POLYGON),
        json.dumps(FEATURE, indent=2),
        json.dumps({"type": "FeatureCollection", "features": [FEATURE]}),
        json.dumps({"type": "MultiPolygon", "coordinates": [[RING]]}),
        json.dumps(RING),
        "y;x\n0;0\n0;2\n1,5;0",
        "1 0 0\n2 2 0\n3 0 1.5",
    ],
)
def test_every_form_gives_the_triangle(tmp_path, text):
    (tmp_path / "domain").write_text(text, encoding="utf-16")
    assert read_domain(tmp_path / "domain").vertices.tolist() == RING[:3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("POLYGON ((0 0, 2 0, 0 1", "not valid"),
        ("POLYGON ((0 0, 2 0, nan 1, 0 0))", "finite"),
        ("POLYGON ((0 0, 4 0, 1 1, 0 4, 0 0))", "not convex"),
        ("LINESTRING (0 0, 1 1)", "LineString"),
        pytest.param("POLYGON ((" + "0 0, " * 10_001 + "0 0))", "limit", id="sides"),
        (json.dumps({"type": "FeatureCollection", "features": [FEATURE] * 2}), "2 features"),
        (json.dumps({"type": "Polygon", "coordinates": [RING, RING]}), "a hole.*Room"),
        ('{"type": "Polygon", "coordinates": [[[0, null]]]}', "pairs of numbers"),
        ('{"type": "Point"}', "Point"),
        ('{\n"type": }', "line 2"),
    ],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / "yard").write_text(text)
    with pytest.raises(InputError, match=f"yard: .*{cause}"):
        read_domain(tmp_path / "yard")


def test_random_hulls_keep_their_area(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(20):
        hull = shapely.MultiPoint(rng.normal(size=(12, 2))).convex_hull
        (tmp_path / "hull.json").write_text(shapely.to_geojson(hull))
        np.save(tmp_path / "hull.npy", shapely.get_coordinates(hull))
        for domain in (domain_from_wkt(hull.wkt), *map(read_domain, tmp_path.iterdir())):
            assert domain.area == pytest.approx(hull.area, rel=1e-12)
