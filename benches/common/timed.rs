//! Running a command, and measuring it.

use std::process::{Child, Command};
use std::time::Instant;

use anyhow::{Result, ensure};

/// Its seconds, and its peak resident set in bytes.
pub fn run(command: &mut Command) -> Result<(f64, Option<u64>)> {
    run_to_status(command, 0)
}

/// The same for a command that must exit with this status.
pub fn run_to_status(command: &mut Command, expected: i32) -> Result<(f64, Option<u64>)> {
    let began = Instant::now();
    let peak = wait_for(command.spawn()?, expected)?;
    Ok((began.elapsed().as_secs_f64(), peak))
}

/// Waits for the status, and gives the peak resident set in bytes.
#[cfg(target_os = "linux")]
fn wait_for(child: Child, expected: i32) -> Result<Option<u64>> {
    let (mut status, mut usage) = (0, std::mem::MaybeUninit::<libc::rusage>::zeroed());
    // SAFETY: the child is ours and not yet waited for, both pointers are valid, and zeros are a valid `rusage`.
    let (waited, usage) =
        unsafe { (libc::wait4(child.id() as i32, &mut status, 0, usage.as_mut_ptr()), usage.assume_init()) };
    ensure!(
        waited > 0 && libc::WIFEXITED(status) && libc::WEXITSTATUS(status) == expected,
        "the command failed"
    );
    Ok(Some(usage.ru_maxrss as u64 * 1024))
}

#[cfg(not(target_os = "linux"))]
fn wait_for(mut child: Child, expected: i32) -> Result<Option<u64>> {
    ensure!(child.wait()?.code() == Some(expected), "the command failed");
    Ok(None)
}
