//! A command's output and exit status as one value.
//!
//! The value is a list of pieces in the order that they arrived, then the exit status as one byte.
//! A piece is its stream's descriptor as one byte, a little-endian 32-bit length, and the bytes.

use std::io::{self, Read, Write};
use std::process::{Child, ExitStatus};
use std::sync::{Mutex, PoisonError};
use std::thread;

use anyhow::{Context, Result, bail};

const STDOUT: u8 = 1;
const STDERR: u8 = 2;
const PIECE_LEN: usize = 64 << 10;

pub struct Finished {
    pub status: ExitStatus,
    /// `None` if the output outgrew the limit.
    pub recording: Option<Vec<u8>>,
    /// Whether the output reached the caller. The recording is good either way.
    pub shown: Result<()>,
}

/// Passes the child's output on as it comes, and records up to `limit` bytes.
pub fn record(mut child: Child, limit: u64) -> Result<Finished> {
    let tape = Tape { bytes: Mutex::new(Some(Vec::new())), limit };
    let pipes = child.stdout.take().zip(child.stderr.take());
    let (stdout, stderr) = pipes.context("the command's output is not piped")?;
    // Both at once, or a child that fills one pipe would wait for ever.
    let (relayed_out, relayed_err) = thread::scope(|scope| {
        let errors = scope.spawn(|| tape.relay(stderr, STDERR));
        let output = tape.relay(stdout, STDOUT);
        (output, errors.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let status = child.wait().context("cannot wait for the command")?;
    let shown = relayed_out?.and(relayed_err?);
    tape.append(&[&[status.code().unwrap_or_default() as u8]]);
    let recording = tape.bytes.into_inner().unwrap_or_else(PoisonError::into_inner);
    Ok(Finished { status, recording, shown })
}

struct Tape {
    bytes: Mutex<Option<Vec<u8>>>,
    limit: u64,
}

impl Tape {
    /// The outer error is of reading, which spoils the recording. The inner one is of showing.
    fn relay(&self, mut pipe: impl Read, stream: u8) -> Result<Result<()>> {
        let (mut buffer, mut shown, mut listening) = (vec![0; PIECE_LEN], Ok(()), true);
        loop {
            let len = pipe.read(&mut buffer).context("cannot read the command's output")?;
            if len == 0 {
                return Ok(shown);
            }
            let piece = &buffer[..len];
            let recording = self.append(&[&[stream], &(len as u32).to_le_bytes(), piece]);
            if listening {
                let result = show(stream, piece);
                listening = matches!(result, Ok(true));
                shown = result.map(drop);
            }
            // After `| head` has left, the rest of the output is still worth recording for the next
            // caller. Once recording stops too, closing the pipe stops a command that would never
            // end.
            if !listening && !recording {
                return Ok(shown);
            }
        }
    }

    /// False once the recording has outgrown the limit.
    fn append(&self, parts: &[&[u8]]) -> bool {
        let mut tape = self.bytes.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(bytes) = &mut *tape {
            parts.iter().for_each(|part| bytes.extend_from_slice(part));
        }
        tape.take_if(|bytes| bytes.len() as u64 > self.limit);
        tape.is_some()
    }
}

/// Writes the output again, and gives the exit status.
pub fn play(recording: &[u8]) -> Result<u8> {
    let Some((pieces, status)) = parse(recording) else {
        bail!("the value is not the result of a run; use --refresh to replace it");
    };
    pieces.into_iter().try_for_each(|(stream, piece)| show(stream, piece).map(drop))?;
    Ok(status)
}

type Piece<'a> = (u8, &'a [u8]);

fn parse(recording: &[u8]) -> Option<(Vec<Piece<'_>>, u8)> {
    let (&status, mut rest) = recording.split_last()?;
    let mut pieces = Vec::new();
    while let Some(&stream) = rest.split_off_first() {
        let len = u32::from_le_bytes(*rest.split_off(..size_of::<u32>())?.first_chunk()?);
        pieces.push((stream, rest.split_off(..len as usize)?));
    }
    pieces.iter().all(|(stream, _)| [STDOUT, STDERR].contains(stream)).then_some((pieces, status))
}

/// False if the reader has gone, which leaves the command's exit status as it is.
fn show(stream: u8, piece: &[u8]) -> Result<bool> {
    let written = match stream {
        STDOUT => io::stdout().write_all(piece).and_then(|()| io::stdout().flush()),
        _ => io::stderr().write_all(piece),
    };
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write the command's output"),
    }
}
