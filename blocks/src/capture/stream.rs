//! Inputs that are still being made: a TCP connection, and a file that grows.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

/// The address in `tcp://HOST:PORT` or `tcp-listen://[HOST:]PORT`, and whether it is one to listen on.
pub(crate) fn tcp_address(path: &Path) -> Option<(String, bool)> {
    let (scheme, address) = path.to_str()?.split_once("://")?;
    let listens = [false, true]
        .into_iter()
        .find(|&listens| scheme.eq_ignore_ascii_case(if listens { "tcp-listen" } else { "tcp" }))?;
    let address = address.trim_end_matches('/');
    let port = address.strip_prefix(':').unwrap_or(address).parse::<u16>();
    Some((port.map_or(address.to_owned(), |port| format!("127.0.0.1:{port}")), listens))
}

/// Connects, or waits for one connection.
pub(crate) fn connect((address, listens): &(String, bool)) -> io::Result<TcpStream> {
    if *listens { Ok(TcpListener::bind(address)?.accept()?.0) } else { TcpStream::connect(address) }
}

/// A file whose end counts only once it has stayed put for a while.
pub(super) struct Growing<R> {
    pub(super) file: R,
    pub(super) patience: Duration,
}

impl<R: Read> Read for Growing<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let began = Instant::now();
        loop {
            match self.file.read(out)? {
                0 if !out.is_empty() && began.elapsed() < self.patience => {
                    thread::sleep(Duration::from_millis(10))
                }
                count => {
                    self.patience *= u32::from(count > 0 || out.is_empty());
                    return Ok(count);
                }
            }
        }
    }
}
