//! The server's side of the Network Block Device protocol: fixed newstyle, with simple replies.
//!
//! It is written out here because the `nbd` crate has neither FUA nor `NBD_OPT_GO`. Constants have
//! the names of the protocol's specification, less `NBD_`. Integers are big-endian.

mod handshake;
mod transmission;

use std::io::{self, BufReader, Read, Write};

use super::Disk;
use crate::error::Error;

/// What a client may assume of a server whose limits it has not asked for.
const MAX_REQUEST_LEN: u32 = 32 << 20;

impl Disk {
    /// Serves one NBD client, under the default export name, until it leaves.
    ///
    /// A request that fails gets an error reply and is shown to `report`. The result is an error
    /// only if the connection fails or the client breaks the protocol. A request may be up to
    /// 32 MiB. Any number of clients may be served at once, and a flush by one covers all.
    pub fn serve_nbd(
        &self,
        input: impl Read,
        mut output: impl Write,
        mut report: impl FnMut(&Error),
    ) -> io::Result<()> {
        let input = &mut BufReader::new(input);
        match handshake::negotiate(self, input, &mut output)? {
            handshake::Outcome::Transmit => {
                transmission::run(self, input, &mut output, &mut report)
            }
            handshake::Outcome::Leave => Ok(()),
        }
    }
}

/// Passes over a payload that is refused, to stay in step with the client.
fn skip(input: &mut impl Read, len: u32) -> io::Result<()> {
    let skipped = io::copy(&mut input.take(len.into()), &mut io::sink())?;
    if skipped == u64::from(len) { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

fn send(output: &mut impl Write, message: &[u8]) -> io::Result<()> {
    output.write_all(message).and_then(|()| output.flush())
}

fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the NBD client sent {what}"))
}
