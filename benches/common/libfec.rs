//! Reed-Solomon (162,154) beside Phil Karn's libfec, which is loaded if the system has it.

use std::time::Instant;

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tapeflow_blocks::ecc::ReedSolomon;

use super::common::{random_bytes, spread};

const LENGTH: usize = 162;
const CHECKS: usize = 8;
const ROWS: usize = 20_000;

type Decode = Box<dyn Fn(&mut [u8; LENGTH])>;

#[cfg(target_os = "linux")]
fn libfec() -> Option<Decode> {
    use std::ffi::{c_int, c_void};
    use std::mem::transmute;
    type Init = unsafe extern "C" fn(c_int, c_int, c_int, c_int, c_int, c_int) -> *mut c_void;
    type DecodeRs = unsafe extern "C" fn(*mut c_void, *mut u8, *mut c_int, c_int) -> c_int;
    // SAFETY: the two functions have these types in fec.h, and a row is as long as the code.
    unsafe {
        let library = Some(libc::dlopen(c"libfec.so.0".as_ptr(), libc::RTLD_NOW))
            .filter(|library| !library.is_null())?;
        let init = transmute::<*mut c_void, Option<Init>>(libc::dlsym(library, c"init_rs_char".as_ptr()))?;
        let decode =
            transmute::<*mut c_void, Option<DecodeRs>>(libc::dlsym(library, c"decode_rs_char".as_ptr()))?;
        let code = Some(init(8, 0x11D, 0, 1, CHECKS as c_int, (255 - LENGTH) as c_int))
            .filter(|code| !code.is_null())?;
        Some(Box::new(move |row| _ = decode(code, row.as_mut_ptr(), std::ptr::null_mut(), 0)))
    }
}

#[cfg(not(target_os = "linux"))]
fn libfec() -> Option<Decode> {
    None
}

pub fn compare() -> Result<()> {
    let Some(theirs) = libfec() else {
        println!("libfec is not installed, so Reed-Solomon is not compared");
        return Ok(());
    };
    let (code, mut rng) = (ReedSolomon::new(0x11D, 0, LENGTH, CHECKS)?, Xoshiro256PlusPlus::seed_from_u64(1));
    let mut sent = random_bytes(ROWS * LENGTH).as_chunks::<LENGTH>().0.to_vec();
    sent.iter_mut().for_each(|row| code.encode(row));
    let contenders: [Decode; 2] = [theirs, Box::new(move |row| drop(code.decode(row, &[])))];
    println!("{:22}{:>20}{:>20}{:>8}", "ns a row of (162,154)", "libfec", "tapeflow", "times");
    for errors in [0, 2, 4] {
        let (mut read, mut times) = (sent.clone(), [Vec::new(), Vec::new()]);
        for row in &mut read {
            (0..errors).for_each(|n| {
                row[n * (LENGTH / errors) + rng.random_range(0..LENGTH / errors)] ^= rng.random_range(1..=255)
            });
        }
        for contender in (0..14).map(|turn| turn % 2) {
            let (mut rows, began) = (read.clone(), Instant::now());
            rows.iter_mut().for_each(&contenders[contender]);
            times[contender].push(1e9 * began.elapsed().as_secs_f64() / ROWS as f64);
            ensure!(rows == sent, "a decoder is wrong");
        }
        let [theirs, ours] = times.map(|times| spread(&times));
        let text = |[least, median, most]: [f64; 3]| format!("{median:.0} ({least:.0} to {most:.0})");
        println!(
            "{:22}{:>20}{:>20}{:8.1}",
            format!("{errors} errors"),
            text(theirs),
            text(ours),
            theirs[1] / ours[1]
        );
    }
    Ok(())
}
