//! `serve`, by the examples of IRIG 106, section 6.8.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use crate::support::{Bench, TRACK, random_bytes, set, wait_until};

const BLOCK: usize = 32_768;

/// A connection to a recorder. The recorder is killed with it, if it was started for it.
pub struct Deck {
    replies: Box<dyn BufRead>,
    commands: Box<dyn Write>,
    child: Option<Child>,
    address: String,
}

/// Whether the text fits a pattern in which `#` is any run of digits.
fn fits(text: &str, pattern: &str) -> bool {
    match pattern.split_once('#') {
        None => text == pattern,
        Some((before, after)) => text.strip_prefix(before).is_some_and(|rest| {
            let beyond = rest.trim_start_matches(|character: char| character.is_ascii_digit());
            beyond.len() < rest.len() && fits(beyond, after)
        }),
    }
}

impl Deck {
    fn connect(address: &str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        Deck {
            replies: Box::new(BufReader::new(socket.try_clone().unwrap())),
            commands: Box::new(socket),
            child: None,
            address: address.into(),
        }
    }

    /// Starts a recorder, connects to it in the way that it offers, and reads the boot message.
    pub fn start(command: &mut Command) -> Self {
        let listens = command.get_args().any(|argument| argument == "--listen");
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut deck = if listens {
            let line = BufReader::new(child.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
            Deck::connect(line.strip_prefix("listening on ").expect(&line))
        } else {
            let (replies, commands) = (
                Box::new(BufReader::new(child.stdout.take().unwrap())),
                Box::new(child.stdin.take().unwrap()),
            );
            Deck { replies, commands, child: None, address: String::new() }
        };
        deck.child = Some(child);
        assert!(deck.reply().starts_with("tapeflow "));
        deck
    }

    fn reply(&mut self) -> String {
        let mut reply = Vec::new();
        self.replies.read_until(b'*', &mut reply).unwrap();
        let reply = String::from_utf8(reply).unwrap();
        assert!(reply == "*" || reply.ends_with("\r\n*"), "{reply:?}");
        reply.replace("\r\n", "\n").replace('*', "")
    }

    pub fn ask(&mut self, command: &str) -> String {
        self.commands.write_all(format!("{command}\r\n").as_bytes()).unwrap();
        self.reply()
    }

    /// Each line is a command, `=>`, and the lines of its reply with `|` between them.
    #[track_caller]
    fn exchanges(&mut self, script: &str) {
        for (command, expected) in script.lines().filter_map(|line| line.split_once("=>")) {
            let reply = self.ask(command.trim()).trim_end().replace('\n', "|");
            assert!(fits(&reply, expected.trim()), "{command} gave {reply:?}, not {expected}");
        }
    }

    /// Gives a command, and waits until the recorder is idle again.
    pub fn run(&mut self, command: &str) {
        assert_eq!(self.ask(command), "", "{command}");
        wait_until(|| {
            let status = self.ask(".STATUS");
            assert!(!status.starts_with("S 00") && !status.starts_with("S 10"), "{command}: {status}");
            status.starts_with("S 01")
        });
    }

    /// The reply comes at once, and the boot message after it.
    fn reset(&mut self) {
        assert_eq!(self.ask(".RESET"), "");
        assert!(self.reply().starts_with("tapeflow "));
    }

    fn size_of_last_file(&mut self) -> usize {
        self.ask(".FILES").lines().last().unwrap().split(' ').nth(3).unwrap().parse().unwrap()
    }
}

impl Drop for Deck {
    fn drop(&mut self) {
        self.child.iter_mut().for_each(|child| drop((child.kill(), child.wait())));
    }
}

/// What the built-in source gives.
fn test_pattern(bytes: usize) -> Vec<u8> {
    (0u64..).step_by(8).flat_map(u64::to_be_bytes).take(bytes).collect()
}

#[test]
fn the_standards_examples_hold_on_a_socket_and_on_standard_input() {
    for way in ["--listen 0", "--stdio"] {
        let bench = Bench::new();
        let mut deck =
            Deck::start(&mut bench.command(&format!("serve new/media {way} --capacity 3276800000")));
        deck.exchanges(
            ".STATUS => S 01 0 0
            .HEALTH => 1 00000000 Source|2 00000000 Data|3 00000000 Media|4 00000000 Sink|5 00000000 Built-In Test
            .MEDIA => MEDIA 32768 0 #
            .FIND => F 0 BOD
            .FILES =>
            .STOP => E 02
            .WHAT => E 00
            STATUS => E 00
            .status   => S 01 0 0
            .STATUS 1 => E 01
            .SETUP 5 => SETUP 5
            .SETUP => SETUP 5
            .SETUP 16 => E 01
            .SETUP 0 => SETUP 0
            .TIME => TIME #-#:#:#.#
            .TIME 123-13:01:35 => TIME 123-13:01:35.000
            .TIME 123- => TIME 123-00:00:00.000
            .TIME 15:31 => TIME 000-15:31:00.000
            .TIME 15:31:20 => TIME 000-15:31:20.000
            .TIME 25 => E 01
            .TIME 102-15:33 => TIME 102-15:33:00.000
            .CRITICAL 4 00000103 => 4 00000103
            .CRITICAL => 1 00000007|2 00000001|3 00000004|4 00000103|5 00000001
            .CRITICAL 1 => 00000001 No Lock|00000002 Overflow|00000004 Source Failed
            .CRITICAL 6 => E 01
            .CRITICAL 1 G => E 01
            .EVENT This text was supplied with the .EVENT command, and is long =>
            .EVENT   x*y =>
            .EVENT => 1 102-15:33:#.# 0 This text was supplied with the .EVENT command, |2 102-15:33:#.# 0 x?y
            .DISMOUNT =>
            .DISMOUNT => E 03
            .RECORD => E 03
            .HEALTH 3 => Not Mounted
            .STATUS => S 01 1 0
            .CRITICAL 3 1 => 3 00000001
            .STATUS => S 01 0 1
            .MOUNT =>
            .MOUNT => E 02
            .RECORD ../x => E 01
            .RECORD a/../b => E 01
            .RECORD twelveletter => E 01
            .RECORD 1st => E 01
            .PLAY file1 250 => E 01
            .SHUTTLE 1430 FEET => E 01
            .FIND 15:33:12 TIME =>
            .STATUS => S 10 0 0
            .LOOP =>
            .STATUS => S 07 0 0 #%
            .STOP PLAY =>
            .STATUS => S 05 0 0 #%
            .STOP PLAY => E 02
            .RECORD => E 02
            .ERASE => E 02
            .BIT => E 02
            .SETUP 1 => E 02
            .TIME 1 => E 02",
        );
        deck.run(".STOP");
        deck.exchanges(".FILES => 1 file1 0 # 102-15:33:#.# 102-15:33:#.#\n.BIT =>\n.STATUS => S 02 0 0 #%");
        wait_until(|| deck.ask(".STATUS") == "S 01 0 0\n");
        let tmats = "G\\DSI\\N=18;\r\nG\\DSI-1:TimeInChan1;\r\n\r\n.STATUS\r\n";
        assert_eq!(deck.ask(&format!("\r\n\n.TMATS WRITE\r\n{tmats}END")), "");
        deck.exchanges(".TMATS SAVE 3 =>");
        deck.reset();
        deck.exchanges(".TMATS READ =>\n.TMATS GET => E 05\n.TMATS => E 01\n.TMATS GET 3 =>");
        assert_eq!(deck.ask(".TMATS READ"), tmats.replace('\r', ""));
        let help = deck.ask(".HELP");
        assert!(help.lines().count() == 24 && help.starts_with(".BIT\n.CRITICAL [n [mask]]\n"));
        deck.run(".DECLASSIFY");
        deck.exchanges(".FILES =>\n.EVENT =>\n.FIND => F 0 BOD");
    }
}

#[test]
fn record_stop_find_and_play_return_what_was_recorded() {
    let bench = Bench::new();
    let mut deck = Deck::start(&mut bench.command("serve media --listen 0 --sink played"));
    deck.exchanges(".TIME 102-15:33 => TIME 102-15:33:00.000\n.LOOP =>");
    wait_until(|| deck.size_of_last_file() >= 4 * TRACK);
    deck.run(".STOP RECORD");
    let (first, recorded) = (deck.size_of_last_file(), bench.read("media/tapeflow-0001.data"));
    assert!(
        recorded.len() == first
            && recorded.starts_with(&test_pattern(4 * TRACK))
            && bench.read("played") == recorded
    );

    deck.exchanges(".SETUP 2 => SETUP 2\n.RECORD TPD-11 =>");
    wait_until(|| deck.size_of_last_file() >= 3 * BLOCK);
    deck.run(".STOP");
    let (second, start) = (bench.read("media/tapeflow-0002.data"), first.div_ceil(BLOCK));
    deck.exchanges(&format!(
        ".FILES => 1 file1 0 {first} 102-#:#:#.# 102-#:#:#.#|2 TPD-11 {start} {} 102-#:#:#.# 102-#:#:#.#",
        second.len()
    ));
    let began = deck.ask(".FILES").lines().last().unwrap().split(' ').nth(4).unwrap()[4..].to_owned();
    for (find, play, expected) in [
        (".FIND 3 BLOCKS", ".PLAY", [&recorded[3 * BLOCK..], &second].concat()),
        (".FIND BOD", ".DUB tpd-11 2", second[2 * BLOCK..].to_vec()),
        (&format!(".FIND {began} TIME"), ".PLAY", second.clone()),
        (".FIND BOF", ".PLAY", second.clone()),
        (".FIND EOD", ".PLAY", Vec::new()),
    ] {
        let before = bench.read("played").len();
        [find, play].into_iter().for_each(|command| deck.run(command));
        assert!(bench.read("played")[before..] == expected, "{find}");
    }
    let before = bench.read("played").len();
    deck.exchanges(".FIND => F 102-#:#:#.# 102-#:#:#.#\n.FIND 1 BLOCKS =>\n.FIND => F # 1\n.SHUTTLE 2 =>\n.STATUS => S 06 0 0 #%");
    wait_until(|| bench.read("played").len() >= before + 3 * BLOCK);
    deck.run(".STOP");
    assert!(bench.read("played")[before..].starts_with(&recorded[BLOCK..2 * BLOCK].repeat(3)));
}

#[test]
fn a_source_of_the_users_shows_its_losses_and_the_media_can_fill() {
    let (bench, data) = (Bench::new(), random_bytes(1, 8 * TRACK));
    bench.record("id1", &data, "tape.s8", &set("dropouts.lost_tracks=7 dropouts.at=2,9000,70000"));
    std::fs::create_dir(bench.path("graphs")).unwrap();
    bench.write("graphs/setup-01.toml", bench.run("graph id1").stdout);
    bench.write("graphs/setup-02.toml", "version = 1\nconnections = ['a -> b']");
    let mut deck = Deck::start(
        &mut bench.command("serve media --stdio --source tape.s8 --setups graphs --capacity 400000"),
    );
    deck.exchanges(".SETUP 2 => E 05\n.SETUP 3 => SETUP 3\n.RECORD =>");
    wait_until(|| deck.ask(".STATUS").starts_with("S 10"));
    deck.exchanges(".HEALTH 1 => No Lock|Source Failed\n.SETUP 1 => SETUP 1");
    deck.run(".RECORD");
    deck.exchanges(".HEALTH 1 =>\n.HEALTH 2 => Bytes Not Verified\n.STATUS => S 01 0 1");
    assert!(bench.read("media/tapeflow-0002.data")[3 * TRACK..] == data[3 * TRACK..7 * TRACK]);
    deck.run(".RECORD");
    deck.exchanges(".HEALTH 3 => Almost Full|Full\n.RECORD => E 04");
}

#[test]
#[cfg(unix)]
fn a_kill_loses_nothing_and_erasing_touches_only_the_recorders_own() {
    let bench = Bench::new();
    let start = || Deck::start(&mut bench.command("serve media --stdio"));
    let mut deck = start();
    bench.run("serve media --stdio").exits(1).says("another recorder");
    deck.exchanges(".SETUP 1 => SETUP 1\n.CRITICAL 3 F => 3 0000000F\n.RECORD flight =>\n.EVENT take-off =>");
    wait_until(|| deck.size_of_last_file() >= 2 * TRACK);
    drop(deck);

    let mut deck = start();
    deck.exchanges(".SETUP => SETUP 1\n.EVENT => 1 #-#:#:#.# # take-off\n.HEALTH 3 => Last Recording Interrupted\n.STATUS => S 01 0 1");
    let size = deck.size_of_last_file();
    assert!(size >= 2 * TRACK && bench.read("media/tapeflow-0001.data") == test_pattern(size));

    bench.write("media/notes.txt", "mine");
    bench.write("outside", "precious");
    std::fs::hard_link(bench.path("media/tapeflow-0001.data"), bench.path("witness")).unwrap();
    std::os::unix::fs::symlink("../outside", bench.path("media/tapeflow-0001.json")).unwrap();
    std::os::unix::fs::symlink("../outside", bench.path("media/tapeflow-0002.data")).unwrap();
    deck.exchanges(".RECORD => E 05");
    deck.run(".DECLASSIFY");
    assert!(
        bench.read("witness") == vec![0; size]
            && bench.read("outside") == b"precious"
            && bench.read("media/notes.txt") == b"mine"
    );
    assert!(
        !bench.path("media/tapeflow-0001.data").exists() && bench.path("media/tapeflow-0002.data").exists()
    );
    drop(deck);
    bench.write("media/tapeflow-media.json", r#"{"version": 2}"#);
    bench.run("serve media --stdio").exits(1).says("version 2");
}

#[test]
fn overlong_lines_and_idle_or_surplus_clients_do_no_harm_to_a_recording() {
    let bench = Bench::new();
    let mut deck = Deck::start(&mut bench.command("serve media --listen 0 --idle 3s"));
    deck.exchanges(".RECORD =>");
    assert_eq!(deck.ask(&"x".repeat(100_000)), "E 00\n");
    assert_eq!(deck.ask(&format!(".STOP{}x", " ".repeat(100_000))), "E 01\n");
    assert_eq!(deck.ask(&format!(".TMATS WRITE\r\n{}END", "0123456789\r\n".repeat(100_000))), "E 01\n");
    let mut others: Vec<Deck> = (0..8).map(|_| Deck::connect(&deck.address)).collect();
    assert_eq!(others.iter_mut().map(Deck::reply).filter(|reply| reply == "E 05\n").count(), 1);
    others[0].commands.write_all(b".STOP").unwrap();
    assert!(others.iter_mut().all(|idle| idle.replies.read(&mut [0]).unwrap() == 0));
    let mut browser = Deck::connect(&deck.address);
    browser.reply();
    browser.commands.write_all(b"POST / HTTP/1.1\r\n\r\n.STOP\r\n").unwrap();
    assert!(!matches!(browser.replies.read(&mut [0]), Ok(1)));
    let mut later = Deck::connect(&deck.address);
    later.reply();
    later.exchanges(".STATUS => S 05 # # #%");
    later.run(".STOP");
    assert!(bench.read("media/tapeflow-0001.data").starts_with(&test_pattern(4 * TRACK)));
}

#[test]
fn a_reset_closes_the_recording_and_returns_to_power_on() {
    let bench = Bench::new();
    let mut deck = Deck::start(&mut bench.command("serve media --listen 0"));
    let mut other = Deck::connect(&deck.address);
    other.reply();
    deck.exchanges(".SETUP 1 => SETUP 1\n.TIME 1:00 => TIME 000-01:00:00.000\n.LOOP =>");
    wait_until(|| deck.size_of_last_file() >= TRACK);
    assert_eq!(deck.ask(".RESET"), "");
    // Another client gets one reply for each command, and no boot message.
    wait_until(|| {
        let status = other.ask(".STATUS");
        assert!(["E 02", "S 02", "S 01"].iter().any(|state| status.starts_with(state)), "{status}");
        status.starts_with("S 01")
    });
    assert!(deck.reply().starts_with("tapeflow "));
    deck.exchanges(".STATUS => S 01 0 0\n.SETUP => SETUP 1\n.FIND => F # BOD");
    assert!(!deck.ask(".TIME").starts_with("TIME 000"));
    assert_eq!(deck.size_of_last_file(), bench.read("media/tapeflow-0001.data").len());

    // The client that asks need not stay.
    deck.exchanges(".DISMOUNT =>");
    other.commands.write_all(b".RESET\r\n").unwrap();
    drop(other);
    wait_until(|| deck.ask(".STATUS") == "S 01 0 0\n" && deck.ask(".HEALTH 3").is_empty());
}

#[test]
fn a_reset_runs_the_built_in_test_and_outlives_broken_media() {
    let bench = Bench::new();
    std::fs::create_dir(bench.path("graphs")).unwrap();
    let mut deck = Deck::start(&mut bench.command("serve media --stdio --setups graphs"));
    bench.write("graphs/setup-00.toml", "version = 1\nconnections = ['a -> b']");
    deck.reset();
    deck.exchanges(".STATUS => S 00 0 1\n.HEALTH 5 => Test Failed");
    std::fs::remove_file(bench.path("graphs/setup-00.toml")).unwrap();
    bench.write("media/tapeflow-media.json", "broken");
    deck.reset();
    deck.exchanges(".STATUS => S 01 1 0\n.HEALTH 3 => Not Mounted\n.MOUNT => E 05");
}
