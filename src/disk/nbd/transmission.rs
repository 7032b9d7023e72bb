//! Answering requests, one at a time and in order.

use std::io::{self, BufRead, Write};

use byteorder::{BE, ReadBytesExt};

use super::{Disk, MAX_REQUEST_LEN, send, skip, violation};
use crate::disk::DiskError;
use crate::disk::origin::Zeroing;
use crate::error::{Error, ErrorKind, Result};

const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
const REPLY_HEADER_LEN: usize = 16;

const CMD_READ: u16 = 0;
const CMD_WRITE: u16 = 1;
const CMD_DISC: u16 = 2;
const CMD_FLUSH: u16 = 3;
const CMD_TRIM: u16 = 4;
const CMD_WRITE_ZEROES: u16 = 6;
const CMD_FLAG_FUA: u16 = 1 << 0;
const CMD_FLAG_NO_HOLE: u16 = 1 << 1;

// The protocol fixes these, whatever the system's own numbers are.
const EIO: u32 = 5;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

struct Request {
    flags: u16,
    command: u16,
    cookie: u64,
    offset: u64,
    len: u32,
}

pub(super) fn run(
    disk: &Disk,
    input: &mut impl BufRead,
    output: &mut impl Write,
    report: &mut impl FnMut(&Error),
) -> io::Result<()> {
    // A reply's header and then the payload, so that a read is answered with one system call.
    let mut buffer = vec![0; REPLY_HEADER_LEN];
    while !input.fill_buf()?.is_empty() {
        let request = Request::read(input)?;
        if request.command == CMD_DISC {
            break;
        }
        let end = REPLY_HEADER_LEN + request.payload_len().unwrap_or(0);
        buffer.resize(buffer.len().max(end), 0);
        let payload = &mut buffer[REPLY_HEADER_LEN..end];
        match (request.command, request.payload_len()) {
            (CMD_WRITE, Some(_)) => input.read_exact(payload)?,
            (CMD_WRITE, None) => skip(input, request.len)?,
            _ => {}
        }
        let code = match request.perform(disk, payload) {
            Ok(()) => 0,
            Err(error) => {
                report(&error);
                request.code_for(&error)
            }
        };

        let words = [SIMPLE_REPLY_MAGIC, code].map(u32::to_be_bytes);
        buffer[..8].copy_from_slice(words.as_flattened());
        buffer[8..REPLY_HEADER_LEN].copy_from_slice(&request.cookie.to_be_bytes());
        let has_data = request.command == CMD_READ && code == 0;
        send(output, &buffer[..if has_data { end } else { REPLY_HEADER_LEN }])?;
    }
    Ok(())
}

impl Request {
    fn read(input: &mut impl BufRead) -> io::Result<Self> {
        if input.read_u32::<BE>()? != REQUEST_MAGIC {
            return Err(violation("a request with the wrong magic number"));
        }
        Ok(Self {
            flags: input.read_u16::<BE>()?,
            command: input.read_u16::<BE>()?,
            cookie: input.read_u64::<BE>()?,
            offset: input.read_u64::<BE>()?,
            len: input.read_u32::<BE>()?,
        })
    }

    /// The bytes that a read or write moves, unless they are too many.
    fn payload_len(&self) -> Option<usize> {
        let moves_data = matches!(self.command, CMD_READ | CMD_WRITE);
        (moves_data && self.len <= MAX_REQUEST_LEN).then_some(self.len as usize)
    }

    fn perform(&self, disk: &Disk, payload: &mut [u8]) -> Result<()> {
        let refuse = |cause| disk.cache().named(|| Err(Error::unsupported(cause)));
        let (offset, len) = (self.offset, self.len.into());
        match (self.command, self.flags & !CMD_FLAG_FUA) {
            (CMD_READ | CMD_WRITE, 0) if self.payload_len().is_none() => {
                refuse("an NBD request exceeds the limit of 32 MiB; split it")
            }
            (CMD_READ, 0) => return disk.read_at(payload, offset),
            (CMD_FLUSH, 0) => return disk.sync(),
            (CMD_WRITE, 0) => disk.write_at(payload, offset),
            (CMD_TRIM, 0) => disk.trim(offset, len),
            (CMD_WRITE_ZEROES, 0) => disk.write_zeros(offset, len),
            (CMD_WRITE_ZEROES, CMD_FLAG_NO_HOLE) => disk.zero(offset, len, Zeroing::KeepSpace),
            (_, 0) => refuse("an NBD request has a command that was not offered"),
            _ => refuse("an NBD request has a flag that was not offered"),
        }?;
        if self.flags & CMD_FLAG_FUA != 0 { disk.sync() } else { Ok(()) }
    }

    fn code_for(&self, error: &Error) -> u32 {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let writes = matches!(self.command, CMD_WRITE | CMD_WRITE_ZEROES);
        match error.kind() {
            ErrorKind::Disk(DiskError::BeyondEnd { .. }) if writes => ENOSPC,
            ErrorKind::Disk(DiskError::BeyondEnd { .. }) | ErrorKind::Unsupported(_) => EINVAL,
            _ if matches!(error.io_kind(), StorageFull | QuotaExceeded | FileTooLarge) => ENOSPC,
            _ => EIO,
        }
    }
}
