//! A TCP connection in place of a file.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::path::Path;

/// The address in `tcp://HOST:PORT` or `tcp-listen://[HOST:]PORT`, and whether it is one to listen on.
pub(crate) fn address(path: &Path) -> Option<(String, bool)> {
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
