"""Which statistic a file is taken for."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from bids_mixmod import segment_img
from bids_mixmod.errors import InputError
from bids_mixmod.inputs.statistic import statistics_of

from support import AFFINE, BRAIN, brain_map, brain_maps, func, lines_with, load, one, refusal, save


def decided(path, *options):
    return [(stat.statistic, stat.dof) for stat in statistics_of(path, *options)]


def with_header(path, intent=None, description="", afni=None, count=1):
    image = nib.Nifti1Image(brain_maps(count), AFFINE)
    image.header["descrip"] = description
    if intent:
        image.header.set_intent(*intent)
    if afni:
        text = '<AFNI_atr\n atr_name="{}" >\n {}\n</AFNI_atr>'.format(*afni)
        image.header.extensions.append(nib.nifti1.Nifti1Extension("afni", text.encode()))
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


NAMES = {
    "z": "sub-1_stat-z_statmap sub-1_stat-Z_statmap a_stat-z zstat1 cope1_zstat12 ZStatistic "
    "tstat_to_zstat1 z lh.z lh.sig z_desc-association_level-voxel meta_z_desc-a a_z_map a_zmap "
    "a_z_score a_dpv_zvstat_m1 sub-1_stat-z_desc-tstat_statmap "
    "palm_vox_ztstat_c1 sub-1_contrast-a_desc-ICAdenoised_stat-z_statmap",
    "t": "sub-1_stat-t_statmap tstat1 group_tstat2 spmT_0001 wspmT_0001 TStatistic_T001 "
    "zstat_alff_tstat1 sub-1_stat-z_tstat1 group_p_tstat1 fstat_vox_tstat_c2 a_vox_vstat "
    "dr_stage2_ic0000_tstat1 desc-dualreg_tstat1 t",
    "F": "sub-1_stat-F_statmap fstat1 zfstat1 spmF_0002 desc-ICAT2_stat-F_components F "
    "zstat_fstat1 a_vox_zgstat_c1 a_dpv_rsqstat",
    "chi-square": "sub-1_stat-chi2_statmap chi2_desc-association",
    "p": "sub-1_stat-p_statmap a_vox_p_tstat1 a_tfce_corrp_tstat1 palm_vox_tstat_fwep_c1 "
    "a_vox_ztstat_mcfdrp_m1_d2_c1 a_dat_tstat_uncparap a_tfce_npc_fisher_fwep_c1 a_p_value "
    "zstat_clustere_corrp_fstat2 cache.th13.abs.sig.cluster z_level-voxel_corr-FWE_method-mc",
    "unknown": "map sub-1_statmap seed_z quizstat1 a_tfce_tstat1 cope1 sub-1_stat-variance_statmap "
    "desc-ICA_stat-z_components melodic_IC run.ica/stats/thresh_zstat1 dr_stage2_subject00000_Z "
    "zstat_glm_cope_tstat1 zstat_vox_varcope_c1 gamma gammavar rvar pcc a_tfce_ztstat_c1 a_sig "
    "task-t_desc-a_alff a_vox_rstat_c1 z_map_effect_size "
    "sub-1_desc-DualReg_statmap sub-1_map-a_component-1_stat-z_statmap",
}


@pytest.mark.parametrize("statistic", NAMES)
def test_names(tmp_path, statistic):
    for name in NAMES[statistic].split():
        assert decided(save(tmp_path / f"{name}.nii")) == [(statistic, None)], name


@pytest.mark.parametrize(
    ("name", "header", "expected"),
    [
        ("a.nii", {"intent": ("z score",)}, ("z", None)),
        ("a.nii", {"intent": ("t test", (12,))}, ("t", 12)),
        ("a.nii", {"intent": ("t test", (0,))}, ("t", None)),
        ("a.nii", {"intent": ("f test", (2, 12))}, ("F", None)),
        ("a.nii", {"intent": ("chi2", (3,))}, ("chi-square", None)),
        ("a.nii", {"intent": ("p value",)}, ("p", None)),
        ("a.hdr", {"description": "SPM{T_[72.6]} - contrast 1: a"}, ("t", 72.6)),
        ("a.nii", {"description": "SPM{T_[9.0]}", "intent": ("t test", (0,))}, ("t", 9)),
        ("a.nii", {"description": "SPM{T_[9.0]}", "intent": ("z score",)}, ("z", None)),
        ("a.nii", {"description": "SPM{F_[2.0,98.0]} - contrast 1"}, ("F", None)),
        ("a_stat-z_statmap.nii", {"description": "SPM{T_[9.0]}"}, ("z", None)),
        ("a_stat-t_statmap.nii", {"description": "SPM{T_[9.0]}"}, ("t", 9)),
        ("melodic_IC.nii", {"intent": ("z score",)}, ("unknown", None)),
        ("cope1.nii", {"intent": ("z score",)}, ("unknown", None)),
    ],
)
def test_headers(tmp_path, name, header, expected):
    assert decided(with_header(tmp_path / name, **header)) == [expected]


@pytest.mark.parametrize(
    "attribute",
    [
        ("BRICK_STATSYM", '"Ftest(2,30);none;Ttest(30);Zscore()"'),
        ("BRICK_STATAUX", "0 4 2 2 30\n 2 3 1 30\n 3 5 0"),
    ],
)
def test_afni_buckets_are_read_by_sub_brick(tmp_path, attribute):
    path = with_header(tmp_path / "a_stat-t_statmap.nii", afni=attribute, count=4)
    assert decided(path) == [("F", None), ("unknown", None), ("t", 30), ("z", None)]


def test_gifti_intents(tmp_path):
    values = np.arange(200, dtype=np.float32)
    arrays = [nib.gifti.GiftiDataArray(values, intent) for intent in ("z score", "t test")]
    nib.GiftiImage(darrays=arrays).to_filename(tmp_path / "a.func.gii")
    assert decided(tmp_path / "a.func.gii") == [("z", None), ("t", None)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"Statistic": "t", "DegreesOfFreedom": 20}, ("t", 20)),
        ({"map_type": "T map", "dof": " 20.5 "}, ("t", 20.5)),
        ({"StatisticType": "t", "df": [1, 20]}, ("t", 20)),
        ({"Statistic": "Z", "DegreesOfFreedom": 20}, ("z", None)),
        ({"Statistic": "t", "DegreesOfFreedom": "many"}, ("t", None)),
        ({"Statistic": "t", "DegreesOfFreedom": True}, ("t", None)),
        ({"Statistic": {"a": 1}}, ("unknown", None)),
    ],
)
def test_sidecars(tmp_path, content, expected, encoding):
    (tmp_path / "a.json").write_text(json.dumps(content), encoding)
    assert decided(save(tmp_path / "a.nii.gz")) == [expected]


def test_sidecars_are_inherited(tmp_path):
    maps = [save(func(tmp_path, "01", f"task-{task}_stat-t_statmap.nii")) for task in "abc"]
    (tmp_path / "statmap.json").write_text('{"DegreesOfFreedom": 5}')
    (tmp_path / "task-a_statmap.json").write_text('{"DegreesOfFreedom": 6}')
    (tmp_path / "task-a_bold.json").write_text('{"DegreesOfFreedom": 99}')
    maps[1].with_suffix(".json").write_text('{"DegreesOfFreedom": 7}')
    assert [decided(path)[0][1] for path in maps] == [6, 7, 5]


def test_degrees_of_freedom_beside_the_map(tmp_path):
    feat = save(tmp_path / "stats/tstat2.nii.gz")
    (tmp_path / "stats/dof").write_text("164 \r\n")
    assert decided(feat) == [("t", 164)]
    save(tmp_path / "stats/tdof_t2.nii.gz", 13.0 * BRAIN)
    assert decided(feat) == [("t", 13)]
    save(tmp_path / "sub-1_stat-dof_statmap.nii.gz", 200.0 * BRAIN)
    assert decided(save(tmp_path / "sub-1_stat-t_statmap.nii.gz", brain_map())) == [("t", 200)]


def test_options_come_first(tmp_path):
    spm = with_header(tmp_path / "spmT_0001.nii", description="SPM{T_[9.0]}")
    assert decided(spm, "t") == [("t", 9)]
    assert decided(spm, "auto", 30) == [("t", 30)]
    assert decided(spm, "unknown") == [("unknown", None)]
    assert decided(spm, "z") == [("z", None)]
    assert lines_with(statistics_of(spm, "z")[0].reason, "though", "spmT_0001")
    misnamed = with_header(tmp_path / "zstat2.nii", description="SPM{T_[9.0]}")
    assert decided(misnamed, "t") == [("t", 9)]
    assert decided(save(tmp_path / "zstat1.nii"), "auto", 30) == [("t", 30)]
    assert decided(save(tmp_path / "cope1.nii"), "auto", 30) == [("unknown", None)]
    assert decided(save(tmp_path / "melodic_IC.nii"), "auto", 30) == [("unknown", None)]
    assert decided(save(tmp_path / "a.nii"), "auto", 30) == [("t", 30)]
    with pytest.raises(ValueError, match="dof"):
        statistics_of(spm, "z", 30)


def test_neighbours_tell_what_a_short_name_means(tmp_path):
    (tmp_path / "C.dat").write_text("+0.00000 +1.00000 \n+1.00000 +0.00000 \n")
    assert decided(save(tmp_path / "z.nii")) == [("F", None)]
    assert decided(save(tmp_path / "sig.nii")) == [("p", None)]
    (tmp_path / "C.dat").write_text("+0.00000 +1.00000 \n")
    assert decided(tmp_path / "z.nii") == [("z", None)]
    save(tmp_path / "meta_p.nii")
    assert decided(save(tmp_path / "meta_z.nii")) == [("z", None)]


def signed_log_p(z):
    return np.float32(-np.sign(z) * (np.log(2) + stats.norm.logsf(np.abs(z))) / np.log(10))


@pytest.mark.filterwarnings("ignore:.*wild_values")
@pytest.mark.parametrize("options", [{}, {"spatial": True}, {"model": "melodic"}])
def test_signed_log_p_gives_the_result_of_its_z(tmp_path, options):
    z = brain_map()
    z[7, 13, 10] = 60  # Its p underflows.
    ours = segment_img(save(tmp_path / "sig.nii", signed_log_p(z)), **options)
    truth = segment_img(save(tmp_path / "zstat1.nii", z), **options)
    np.testing.assert_allclose(ours.thresholded_img.dataobj, truth.thresholded_img.dataobj, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), ("--spatial",)])
def test_resampled_signed_log_p_gives_the_result_of_its_z(fit_files, tmp_path, out, more):
    files = save(tmp_path / "sig.nii", signed_log_p(brain_map())), save(tmp_path / "z.nii")
    options = "--space", "MNI152NLin6Asym", "--resolution", 4, *more
    assert lines_with(fit_files(*files, "-o", out, *options), "sig.nii", "log10", "converted")
    ours, truth = (load(one(out, f"{name}_*dseg.nii.gz")) for name in ("sig", "z"))
    assert np.sum(ours != truth) < 0.005 * np.sum(truth > 1)
    assert lines_with((out / "report.html").read_text("utf-8"), "signed two-sided")


def test_dof_overrules_a_name_aloud_and_hides_no_p_map(fit_files, tmp_path, out):
    p = np.float32(np.random.default_rng(0).random(BRAIN.shape) * BRAIN)
    files = save(tmp_path / "zstat1.nii"), save(tmp_path / "a_vox_p_tstat1.nii", p)
    said = fit_files(*files, "-o", out, "--dof", 6, "--no-reports")
    assert lines_with(said, "Warning", files[0], "6 degrees", "though")
    assert lines_with(said, files[1].name, "p_map")


@pytest.mark.parametrize(
    ("name", "baseline"), [("sub-1_bold", 0), ("filtered_func_data", 0), ("rest", 1000)]
)
def test_a_bold_run_is_pointed_to_ica(tmp_path, name, baseline):
    path = save(tmp_path / f"{name}.nii", brain_maps(10) + baseline * BRAIN[..., None])
    with refusal(InputError, path, "--ica", "--statistic"):
        statistics_of(path)
    save(path, load(path) * (np.arange(10) > 0))
    with refusal(InputError, path, "--ica"):
        statistics_of(path)
    assert decided(path, "unknown") == decided(save(tmp_path / "maps.nii", brain_maps(10)))


def test_real_files(real):
    expected = {
        "glm/afni_saccade_5d.nii.gz": [("unknown", None), ("t", 22)],
        "glm/box_0b_vs_1b.hdr": [("t", 14)],
        "glm/spmT_0001.nii.gz": [("t", 98)],
        "glm/spm_con_0001.nii.gz": [("unknown", None)],
        "glm/fsl_zstat1.nii.gz": [("z", None)],
        "glm/fsl_zfstat1.nii.gz": [("F", None)],
        "task/single/spm_auditory_t.nii.gz": [("t", 84)],
        "task/single/spmF_0001.nii.gz": [("F", None)],
        "retest/fwhm-6_zstat.nii.gz": [("z", None)] * 4,
        "retest/run-1_melodic_IC.nii.gz": [("unknown", None)] * 30,
    }
    assert {name: decided(real / name) for name in expected} == expected
