import numpy as np
import pytest

from rtalloc.core.dose_spots import Voxels, hot_spot, largest_difference
from rtalloc.core.pages.dose_spots import difference_section, hot_spot_section
from rtalloc.report.render.maps import draw_images

SIZE_MM = np.array([1.5, 4.0, 5.0])
PLACES_MM = (np.argwhere(np.ones((240, 30, 24))) - [120, 15, 12]) * SIZE_MM
PEAK_MM = np.array([151.5, -12, 20])
FROM_PEAK_MM = np.linalg.norm(PLACES_MM - PEAK_MM, axis=1)
VOXELS = Voxels(PLACES_MM, SIZE_MM, {"Body": np.arange(len(PLACES_MM)), "Ball": np.flatnonzero(FROM_PEAK_MM < 20)})
CONE_GY = (72 - 2 * FROM_PEAK_MM).clip(0)


def place_of_largest(cut):
    left, right, bottom, top = cut.extent_mm
    sizes = np.abs(cut.gy)
    row, column = (np.array(np.unravel_index(sizes.argmax(), sizes.shape)) + 0.5) / sizes.shape
    return [left + column * (right - left), top + row * (bottom - top)]


def test_each_plane_shows_the_peak_at_its_place_with_isodoses_and_contours_around_it():
    spot = hot_spot(VOXELS, CONE_GY, 60)
    assert (spot.dose_gy, spot.inside) == (72, ["Ball", "Body"])
    for cut, axes in zip(spot.cuts, ([0, 1], [0, 2], [1, 2]), strict=True):
        assert np.max(cut.gy) == 72 and place_of_largest(cut) == pytest.approx(PEAK_MM[axes])
        radii_mm = {isodose.percent: isodose.loops_mm for isodose in cut.isodoses}
        for loops_mm, radius_mm, within_mm in ((radii_mm[50], 21, 0.3), (cut.outlines_mm["Ball"], 20, 2.6)):
            assert np.linalg.norm(np.vstack(loops_mm) - PEAK_MM[axes], axis=1) == pytest.approx(
                radius_mm, abs=within_mm
            )
    text = hot_spot_section(spot).blocks[0].text
    assert "72.0 Gy, 120% of 60 Gy" in text and "152 mm to the left, 12 mm to the front and 20 mm to the head" in text


def test_one_cold_voxel_is_drawn_even_where_the_picture_is_thinned():
    dose_gy = CONE_GY.copy()
    voxel = np.flatnonzero((PLACES_MM == [148.5, -4, 10]).all(axis=1))[0]
    dose_gy[voxel] -= 7
    spot = largest_difference(VOXELS, dose_gy, CONE_GY, 60)
    assert [np.min(cut.gy) for cut in spot.cuts] == [-7] * 3
    assert place_of_largest(spot.cuts[1]) == pytest.approx([148.5, 10])
    text, figure = difference_section(spot, "the start plan").blocks
    assert "from the start plan is -7.0 Gy" in text.text and len(draw_images(figure)) >= 3


def test_a_patient_of_one_voxel_can_be_drawn():
    alone = Voxels(np.zeros((1, 3)), SIZE_MM, {"Body": np.array([0])})
    assert len(draw_images(hot_spot_section(hot_spot(alone, np.array([2.0]), 2)).blocks[1])) == 3
