//! Building the SoapySDR device that the tests and the benchmark use.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("soapy");
    std::fs::create_dir_all(&folder).unwrap();
    let mut compiler = Command::new("c++");
    compiler
        .args(["-O2", "-std=c++17", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"])
        .arg(folder.join("libreplay.so"));
    compiler.args([concat!(env!("CARGO_MANIFEST_DIR"), "/tests/soapy/replay.cpp"), "-lSoapySDR"]);
    assert!(compiler.status().expect("a C++ compiler is needed").success());
    folder
});

/// Lets a command see `driver=replay`, and none of the system's modules, some of which search the network.
pub fn with_replay_device(command: &mut Command) -> &mut Command {
    command.env("SOAPY_SDR_PLUGIN_PATH", &*FOLDER).env("SOAPY_SDR_ROOT", &*FOLDER)
}
