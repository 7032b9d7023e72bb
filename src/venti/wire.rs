//! Version 02 of the Venti protocol, over any stream.
//!
//! Each side sends a line of text. After that a message is `length[2] kind[1] tag[1] fields`, where
//! the length leaves itself out. Integers are big-endian, and a string is `length[2] bytes`. So no
//! reply can ask for more than 64 KiB of memory.

use std::io::{self, Read, Write};

use byteorder::{BE, ReadBytesExt};

use super::{BlockType, MAX_BLOCK_LEN, Score};

const VERSION: &str = "02";
const MAX_LINE_LEN: usize = 1024;
const MAX_STRING_LEN: usize = 1024;

// The reply to a request has the next number, unless it is an error.
const ERROR: u8 = 1;
const PING: u8 = 2;
const HELLO: u8 = 4;
const GOODBYE: u8 = 6;
const READ: u8 = 12;
const WRITE: u8 = 14;
const SYNC: u8 = 16;

/// What the server said: a result, or its reason for refusing. Either way the session goes on,
/// which after an `io::Error` it cannot.
pub(super) type Answer<T> = Result<T, String>;

pub(super) fn type_byte(block_type: BlockType) -> u8 {
    match block_type {
        BlockType::ROOT => 1,
        BlockType::DIRECTORY => 2,
        BlockType::DATA => 13,
        pointers => 2 + pointers.depth(),
    }
}

/// A connection that has one request outstanding at a time.
pub(super) struct Session<S> {
    pub stream: S,
    next_tag: u8,
}

impl<S: Read + Write> Session<S> {
    pub fn open(mut stream: S, program: &str, user: &str) -> io::Result<Self> {
        if program.contains('\n') || program.len().max(user.len()) > MAX_STRING_LEN {
            let cause = "a user or program name must be one line of at most 1,024 bytes";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        stream.write_all(format!("venti-{VERSION}-{program}\n").as_bytes())?;
        check_versions(&read_line(&mut stream)?)?;

        let mut session = Self { stream, next_tag: 0 };
        let no_strength_ciphers_or_codecs = [0; 3];
        let fields = [&string(VERSION), &string(user), &no_strength_ciphers_or_codecs[..]];
        let reply = session.call(HELLO, &fields)?.map_err(io::Error::other)?;
        match split_string(&reply) {
            Some((_session_id, [_cipher, _codec])) => Ok(session),
            _ => Err(violation("a malformed hello")),
        }
    }

    pub fn read(
        &mut self,
        score: Score,
        block_type: BlockType,
        max_len: usize,
    ) -> io::Result<Answer<Vec<u8>>> {
        let count = max_len.min(MAX_BLOCK_LEN) as u16;
        let fields = [&score.as_bytes()[..], &[type_byte(block_type), 0], &count.to_be_bytes()];
        self.call_for(READ, &fields, "more than was asked for", |data| {
            (data.len() <= count.into()).then_some(data)
        })
    }

    pub fn write(&mut self, block_type: BlockType, data: &[u8]) -> io::Result<Answer<Score>> {
        let fields = [&[type_byte(block_type), 0, 0, 0], data];
        self.call_for(WRITE, &fields, "a score of the wrong length", |score| {
            <[u8; Score::LEN]>::try_from(score).ok().map(Score::from)
        })
    }

    pub fn sync(&mut self) -> io::Result<Answer<()>> {
        self.call_for_nothing(SYNC)
    }

    pub fn ping(&mut self) -> io::Result<Answer<()>> {
        self.call_for_nothing(PING)
    }

    /// Ends the session. The server sends no reply to a goodbye.
    pub fn goodbye(mut self) -> io::Result<()> {
        self.send(GOODBYE, &[]).map(drop)
    }

    fn call_for_nothing(&mut self, kind: u8) -> io::Result<Answer<()>> {
        self.call_for(kind, &[], "data where none belongs", |reply| reply.is_empty().then_some(()))
    }

    fn call_for<T>(
        &mut self,
        kind: u8,
        fields: &[&[u8]],
        complaint: &str,
        parse: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> io::Result<Answer<T>> {
        match self.call(kind, fields)? {
            Ok(reply) => parse(reply).map(Ok).ok_or_else(|| violation(complaint)),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    fn call(&mut self, kind: u8, fields: &[&[u8]]) -> io::Result<Answer<Vec<u8>>> {
        let tag = self.send(kind, fields)?;
        let len = usize::from(self.stream.read_u16::<BE>()?).checked_sub(2);
        let (reply_kind, reply_tag) = (self.stream.read_u8()?, self.stream.read_u8()?);
        let len = len.filter(|&len| len <= MAX_BLOCK_LEN);
        let mut reply = vec![0; len.ok_or_else(|| violation("a reply of impossible length"))?];
        let is_expected_kind = reply_kind == kind + 1 || reply_kind == ERROR;
        if reply_tag != tag || !is_expected_kind {
            return Err(violation("the reply to another request"));
        }
        self.stream.read_exact(&mut reply)?;
        match (reply_kind, split_string(&reply)) {
            // The message is escaped, since it may end up on a terminal.
            (ERROR, Some((message, []))) => Ok(Err(message.escape_ascii().to_string())),
            (ERROR, _) => Err(violation("a malformed error")),
            _ => Ok(Ok(reply)),
        }
    }

    fn send(&mut self, kind: u8, fields: &[&[u8]]) -> io::Result<u8> {
        let (tag, fields) = (self.next_tag, fields.concat());
        self.next_tag = tag.wrapping_add(1);
        let len = u16::try_from(2 + fields.len()).map_err(io::Error::other)?;
        self.stream.write_all(&[&len.to_be_bytes()[..], &[kind, tag], &fields].concat())?;
        Ok(tag)
    }
}

/// A byte at a time, so as to take nothing of what follows.
fn read_line(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let (mut line, mut byte) = (Vec::new(), [0]);
    while line.len() < MAX_LINE_LEN {
        stream.read_exact(&mut byte)?;
        if byte == *b"\n" {
            return Ok(line);
        }
        line.extend(byte);
    }
    Err(violation("a greeting with no end"))
}

fn check_versions(line: &[u8]) -> io::Result<()> {
    let mut parts = line.splitn(3, |&byte| byte == b'-');
    match (parts.next(), parts.next()) {
        (Some(b"venti"), Some(versions))
            if versions.split(|&byte| byte == b':').any(|it| it == VERSION.as_bytes()) =>
        {
            Ok(())
        }
        _ => Err(violation(&format!("`{}`, which offers no Venti 02", line.escape_ascii()))),
    }
}

fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

fn split_string(mut fields: &[u8]) -> Option<(&[u8], &[u8])> {
    let len = usize::from(fields.read_u16::<BE>().ok()?);
    fields.split_at_checked(len).filter(|_| len <= MAX_STRING_LEN)
}

fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it sent {what}"))
}
