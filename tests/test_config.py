"""Settings become plain values, which a file holds exactly."""

import dataclasses
import pathlib

import jax.numpy as jnp
import numpy as np
import pytest

import dbr_jax as dbr
from dbr_jax.storage import files, format2


def test_every_setting_is_plain_and_survives_a_file(tmp_path):
    settings = {
        "scheme": np.str_("dbr"),
        "seed": 2**1100,
        "steps": np.int8(2),
        "paths": 1e3,
        "inner_samples": np.array([4, 8]),
        "tolerance": np.float32(0.5),
        "time_limit": jnp.asarray(9),
        "iterations": np.uint64(3),
        "batch_size": np.int32(10),
        "learning_rate": np.float16(0.25),
        "decay": 0,
        "standardize": np.False_,
        "width": np.int64(4),
        "depth": 3.0,
        "network": np.str_("groupsort"),
        "optimizer": None,
        "warm_start": jnp.asarray(True),
        "check_paths": np.int16(64),
        "without": np.array(["correction"]),
        "checkpoint_dir": pathlib.Path("steps"),
        "progress": np.array(False),
        "field_tolerance": np.float32(0.5),
    }
    assert list(settings) == [field.name for field in dataclasses.fields(dbr.Config)]
    config = dbr.Config(**settings)
    assert "np." not in repr(config) and "Array" not in repr(config)
    files.write(tmp_path / "config", "solution", format2.write_config(config))
    restored = format2.read_config(files.read(tmp_path / "config", "solution")[1], {})
    assert repr(restored) == repr(config) and restored.standardize is False


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("standardize", "false"),
        ("decay", 0.5),
        ("warm_start", np.array([True, False])),
        ("without", 3),
        ("checkpoint_dir", 3),
        ("network", np.zeros(2)),
    ],
)
def test_a_setting_of_the_wrong_kind_is_named(name, value):
    with pytest.raises(dbr.InputError, match=f"`{name}`"):
        dbr.Config(**{name: value})
