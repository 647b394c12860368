//! What a job does to the program that runs it. Each test needs a process of its own, so it starts itself again.

use std::process::Command;
use std::{env, fs};

use futuresdr::runtime::config;
use futuresdr::tracing::dispatcher;
use futuresdr::tracing::subscriber::NoSubscriber;
use tapeflow_flowgraphs::{Format, Job, Registry};

const INNER: &str = "TAPEFLOW_TEST_HOST";

/// Runs `host` in a new process, in a folder with this `config.toml`. The outer process gets what it printed.
fn in_own_process(test: &str, config: &str, host: impl FnOnce()) -> Option<String> {
    if env::var_os(INNER).is_some() {
        host();
        return None;
    }
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("config.toml"), config).unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([test, "--exact", "--nocapture"]).env(INNER, "1").env_remove("FUTURESDR_LOG");
    let output = command.current_dir(&folder).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.contains("1 passed"), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    Some(printed)
}

fn record() -> anyhow::Result<()> {
    fs::write("data", "tapeflow")?;
    let registry = Registry::standard();
    let job = Job::new(&registry, Format::named("id1")?.record());
    job.input("data".as_ref())?.output("tape.bits".as_ref())?.run().map(drop)
}

#[test]
fn a_job_stays_in_the_working_directory() {
    in_own_process("a_job_stays_in_the_working_directory", "reel = 7", || {
        record().unwrap();
        // FutureSDR reads this once, wherever the process is at its first use.
        assert_eq!(config::get("reel"), Some(7));
    });
}

#[test]
fn settings_that_futuresdr_cannot_read_are_an_error() {
    in_own_process("settings_that_futuresdr_cannot_read_are_an_error", "log_level = 'chatty'", || {
        assert!(record().unwrap_err().to_string().contains("./config.toml"));
    });
}

#[test]
fn configuring_leaves_the_subscriber_to_the_host() {
    in_own_process("configuring_leaves_the_subscriber_to_the_host", "", || {
        tapeflow_blocks::runtime::configure_futuresdr().unwrap();
        dispatcher::set_global_default(NoSubscriber::new().into()).unwrap();
        record().unwrap();
        assert!(dispatcher::get_default(|current| current.is::<NoSubscriber>()));
    });
}

#[test]
fn a_host_without_a_subscriber_gets_no_log() {
    let printed = in_own_process("a_host_without_a_subscriber_gets_no_log", "log_level = 'trace'", || {
        print!("<");
        record().unwrap();
        print!(">");
    });
    assert!(printed.is_none_or(|printed| printed.contains("<>")));
}
