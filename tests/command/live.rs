//! Sources that are still running, and runs that are interfered with.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Child, Stdio};
use std::thread;

use crate::support::{Bench, Ran, TRACK, random_bytes, set, wait_until};

fn start(bench: &Bench, line: &str) -> Child {
    bench.command(line).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn ended(child: Child) -> Ran {
    Ran::new("", child.wait_with_output().unwrap())
}

fn size(bench: &Bench, name: &str) -> usize {
    bench.path(name).metadata().map_or(0, |data| data.len() as usize)
}

#[cfg(unix)]
pub fn press_ctrl_c(child: &Child) {
    // SAFETY: the child is ours and has not been waited for.
    assert_eq!(unsafe { libc::kill(child.id() as i32, libc::SIGINT) }, 0);
}

#[test]
fn tracks_come_out_while_the_pipe_is_open_from_the_first_whole_one_on() {
    for format in ["id1", "mil2179"] {
        let (bench, data) = (Bench::new(), random_bytes(1, 8 * TRACK));
        let tape = bench.record(format, &data, "tape.u8", "");
        let mut child = start(&bench, &format!("play - -f {format} -o out --threads 1"));
        child.stdin.as_mut().unwrap().write_all(&tape[tape.len() / 16..]).unwrap();
        wait_until(|| size(&bench, "out.partial") >= 6 * TRACK);
        ended(child).exits(3).says("partial");
        assert!(bench.read("out")[TRACK..] == data[TRACK..]);
    }
}

#[test]
fn a_tape_that_stops_and_starts_again_at_another_speed_is_followed_over_tcp() {
    let (bench, data) = (Bench::new(), random_bytes(2, 8 * TRACK));
    let before = bench.record("id1", &data[..4 * TRACK], "a.s8", "");
    let standing = bench.record("id1", &[0; 4 * TRACK], "b.s8", &set("noise.snr_db=-15 adc.level=0.002"));
    let after = bench.record(
        "id1",
        &data[4 * TRACK..],
        "c.s8",
        &set("frame.track_set=129 transport.samples_per_bit=3.6"),
    );
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let server =
        thread::spawn(move || listener.accept().unwrap().0.write_all(&[before, standing, after].concat()));
    assert!(bench.run(&format!("play tcp://{address} --sample-type s8 -o -")).exits(0).stdout == data);
    server.join().unwrap().unwrap();
}

#[test]
fn a_growing_file_is_followed_and_a_duration_ends_a_run() {
    let (bench, data) = (Bench::new(), random_bytes(3, 8 * TRACK));
    let tape = bench.record("id1", &data, "tape.sigmf-data", "");
    let (half, mut file) = (tape.len() / 2, std::fs::File::create(bench.path("tape.sigmf-data")).unwrap());
    file.write_all(&tape[..half]).unwrap();
    let child = start(&bench, "play tape.sigmf-meta -f id1 -o out --follow=3s");
    wait_until(|| size(&bench, "out.partial") > 0);
    file.write_all(&tape[half..]).unwrap();
    ended(child).exits(0);
    assert!(bench.read("out") == data);
    bench
        .play("id1", &format!("tape.sigmf-meta --duration {}ms --monitor", half as f64 / 40e3))
        .is_exactly(&data[..4 * TRACK], "");
    bench.pipe("play - -o x --duration 1", &tape).exits(2).says("--rate");
}

#[test]
fn a_slow_consumer_holds_up_neither_the_source_nor_the_saved_capture() {
    let (bench, data) = (Bench::new(), random_bytes(4, 96 * TRACK));
    let tape = bench.record("id1", &data, "tape.s8", "");
    let mut child = start(&bench, "play - --sample-type s8 -f id1 -o - --save-raw raw");
    // Nothing of the output is read until all of the input has been taken.
    child.stdin.take().unwrap().write_all(&tape).unwrap();
    wait_until(|| size(&bench, "raw.sigmf-data") == tape.len());
    assert!(ended(child).exits(0).stdout == data && bench.read("raw.sigmf-data") == tape);
    bench.run("play tape.s8 -o out --save-raw raw").exits(2).says("--force");
    bench.run("play raw.sigmf-data -o out --save-raw raw --force").exits(2).says("never overwritten");
    assert_eq!(size(&bench, "raw.sigmf-data"), tape.len());
}

#[test]
fn a_closed_pipe_ends_the_decoding_but_not_the_saving() {
    let (bench, data) = (Bench::new(), random_bytes(5, 16 * TRACK));
    let tape = bench.record("id1", &data, "tape.u8", "");
    for options in ["", "--save-raw raw"] {
        let mut child = start(&bench, &format!("play - -f id1 -o - {options}"));
        drop(child.stdout.take());
        let mut input = child.stdin.take().unwrap();
        let written = input.write_all(&tape);
        if options.is_empty() {
            wait_until(|| child.try_wait().unwrap().is_some());
        } else {
            child.stderr.as_mut().unwrap().read_exact(&mut [0; 20]).unwrap();
            written.and(input.write_all(&tape)).unwrap();
        }
        drop(input);
        ended(child).exits(1).says("standard output: cannot write");
    }
    assert_eq!(size(&bench, "raw.sigmf-data"), 2 * tape.len());
}

#[test]
#[cfg(unix)]
fn ctrl_c_leaves_a_valid_output_report_and_capture() {
    let (bench, data) = (Bench::new(), random_bytes(6, 8 * TRACK));
    let tape = bench.record("id1", &data, "tape.u8", "");
    for options in ["-f id1", "--save-raw raw"] {
        let mut child = start(&bench, &format!("play - -o out --report report.json --force {options}"));
        let mut input = child.stdin.take().unwrap();
        input.write_all(&tape[..tape.len() * 15 / 16]).unwrap();
        wait_until(|| size(&bench, "out.partial") >= 5 * TRACK);
        press_ctrl_c(&child);
        let mut played = bench.played(ended(child));
        played.data = bench.read("out");
        played.is_honest_about(&data, options);
        assert_eq!(played.damaged(), [(7 * TRACK, TRACK, "partial")]);
    }
    assert_eq!(bench.play("id1", "raw.sigmf-meta").data, bench.read("out"));
}

#[test]
#[cfg(unix)]
fn ctrl_c_on_a_file_says_that_the_output_is_cut_short_and_a_second_ends_at_once() {
    let bench = Bench::new();
    bench.record("id1", &random_bytes(7, 128 * TRACK), "tape.s8", "");
    for presses in [1, 2] {
        // With its output unread, the run can neither get far nor finish.
        let mut child = start(&bench, "play tape.s8 -f id1 -o - --report report.json --force --threads 2");
        child.stdout.as_mut().unwrap().read_exact(&mut [0; 9]).unwrap();
        press_ctrl_c(&child);
        child.stderr.as_mut().unwrap().read_exact(&mut [0; 9]).unwrap();
        if presses == 2 {
            press_ctrl_c(&child);
            assert_eq!(child.wait().unwrap().code(), Some(130));
        } else {
            assert_eq!(
                bench.played(ended(child).exits(3).says("interrupted")).report["summary"]["cut_short"],
                true
            );
        }
    }
}

#[test]
#[cfg(not(feature = "soapy"))]
fn a_build_without_devices_says_how_to_get_them() {
    let bench = Bench::new();
    bench.write("data", "x");
    for line in ["devices", "play --device driver=any -o out", "record data -f id1 --device driver=any"] {
        bench.run(line).exits(1).says("--features soapy");
    }
}
