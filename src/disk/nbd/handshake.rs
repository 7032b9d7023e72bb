//! Greeting a client and answering its options.

use std::io::{self, BufRead, Write};

use byteorder::{BE, ReadBytesExt};

use super::{Disk, MAX_REQUEST_LEN, send, skip, violation};

const SERVER_MAGIC: &[u8; 8] = b"NBDMAGIC";
const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FLAG_FIXED_NEWSTYLE: u16 = 1 << 0;
const FLAG_NO_ZEROES: u16 = 1 << 1;
const HANDSHAKE_FLAGS: u16 = FLAG_FIXED_NEWSTYLE | FLAG_NO_ZEROES;

const FLAG_HAS_FLAGS: u16 = 1 << 0;
const FLAG_SEND_FLUSH: u16 = 1 << 2;
const FLAG_SEND_FUA: u16 = 1 << 3;
const FLAG_SEND_TRIM: u16 = 1 << 5;
const FLAG_SEND_WRITE_ZEROES: u16 = 1 << 6;
const FLAG_CAN_MULTI_CONN: u16 = 1 << 8;
const EXPORT_FLAGS: u16 = FLAG_HAS_FLAGS
    | FLAG_SEND_FLUSH
    | FLAG_SEND_FUA
    | FLAG_SEND_TRIM
    | FLAG_SEND_WRITE_ZEROES
    | FLAG_CAN_MULTI_CONN;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_ERR_UNSUP: u32 = (1 << 31) + 1;
const REP_ERR_INVALID: u32 = (1 << 31) + 3;
const REP_ERR_UNKNOWN: u32 = (1 << 31) + 6;
const REP_ERR_TOO_BIG: u32 = (1 << 31) + 9;

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

/// Twice the longest name that the protocol allows.
const MAX_OPTION_LEN: u32 = 8192;
const EXPORT_NAME_PADDING: [u8; 124] = [0; 124];

pub(super) enum Outcome {
    Transmit,
    Leave,
}

pub(super) fn negotiate(
    disk: &Disk,
    input: &mut impl BufRead,
    output: &mut impl Write,
) -> io::Result<Outcome> {
    send(output, &[&SERVER_MAGIC[..], OPTION_MAGIC, &HANDSHAKE_FLAGS.to_be_bytes()].concat())?;
    if input.fill_buf()?.is_empty() {
        return Ok(Outcome::Leave);
    }
    let client_flags = input.read_u32::<BE>()?;
    if client_flags & !u32::from(HANDSHAKE_FLAGS) != 0 {
        return Err(violation("unknown handshake flags"));
    }
    let export = [&disk.size().to_be_bytes()[..], &EXPORT_FLAGS.to_be_bytes()].concat();

    while !input.fill_buf()?.is_empty() {
        let (option, data) = read_option(input)?;
        let mut reply = |kind: u32, data: &[u8]| {
            let words = [option, kind, data.len() as u32].map(u32::to_be_bytes);
            send(output, &[&REPLY_MAGIC.to_be_bytes(), words.as_flattened(), data].concat())
        };
        match (option, data.as_deref()) {
            (OPT_EXPORT_NAME, Some([])) => {
                let padded = client_flags & u32::from(FLAG_NO_ZEROES) == 0;
                let padding: &[u8] = if padded { &EXPORT_NAME_PADDING } else { &[] };
                return send(output, &[&export, padding].concat()).map(|()| Outcome::Transmit);
            }
            // This option has no way to say no but to hang up.
            (OPT_EXPORT_NAME, _) => return Err(violation("an export name; leave it empty")),
            (OPT_ABORT, _) => {
                // The client need not wait for the answer.
                let _ = reply(REP_ACK, &[]);
                break;
            }
            (OPT_LIST, Some([])) => {
                reply(REP_SERVER, &0u32.to_be_bytes())?;
                reply(REP_ACK, &[])?;
            }
            (OPT_LIST, _) => reply(REP_ERR_INVALID, b"a list request takes no data")?,
            (OPT_INFO | OPT_GO, None) => reply(REP_ERR_TOO_BIG, b"the option is too long")?,
            (OPT_INFO | OPT_GO, Some(data)) => match export_name(data) {
                None => reply(REP_ERR_INVALID, b"the option's lengths do not add up")?,
                Some([_, ..]) => reply(REP_ERR_UNKNOWN, b"the only export has the empty name")?,
                Some([]) => {
                    // The least, preferred and largest block sizes. With a least size of 1, the
                    // protocol lets a server send the sizes unasked.
                    let sizes = [1, disk.block_size(), MAX_REQUEST_LEN].map(u32::to_be_bytes);
                    let info = |kind: u16, body| [&kind.to_be_bytes()[..], body].concat();
                    reply(REP_INFO, &info(INFO_EXPORT, &export))?;
                    reply(REP_INFO, &info(INFO_BLOCK_SIZE, sizes.as_flattened()))?;
                    reply(REP_ACK, &[])?;
                    if option == OPT_GO {
                        return Ok(Outcome::Transmit);
                    }
                }
            },
            _ => reply(REP_ERR_UNSUP, &[])?,
        }
    }
    Ok(Outcome::Leave)
}

/// An option's number, and its data unless there is too much.
fn read_option(input: &mut impl BufRead) -> io::Result<(u32, Option<Vec<u8>>)> {
    if input.read_u64::<BE>()?.to_be_bytes() != *OPTION_MAGIC {
        return Err(violation("an option with the wrong magic number"));
    }
    let (option, len) = (input.read_u32::<BE>()?, input.read_u32::<BE>()?);
    if len > MAX_OPTION_LEN {
        return skip(input, len).map(|()| (option, None));
    }
    let mut data = vec![0; len as usize];
    input.read_exact(&mut data).map(|()| (option, Some(data)))
}

/// The data is a counted name, then a counted list of two-byte requests for information.
fn export_name(mut data: &[u8]) -> Option<&[u8]> {
    let len = data.read_u32::<BE>().ok()?;
    let (name, mut requests) = data.split_at_checked(len as usize)?;
    let count = requests.read_u16::<BE>().ok()?;
    (requests.len() == 2 * usize::from(count)).then_some(name)
}
