//! Just enough of an NBD client, with the numbers of the specification spelled out.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::rig::Rig;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const WRITE_ZEROES: u16 = 6;
pub const FUA: u16 = 1;
pub const NO_HOLE: u16 = 2;
const COOKIE: &[u8; 8] = b"biscuit!";

pub struct Client(pub UnixStream);

impl Client {
    /// Stops short of the options.
    pub fn greet(rig: &Rig, flags: u32) -> Self {
        let mut client = Self(UnixStream::connect(rig.path("socket")).unwrap());
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.send(&[&flags.to_be_bytes()]);
        client
    }

    pub fn connect(rig: &Rig) -> Self {
        let mut client = Self::greet(rig, 3);
        client.option(1, b"");
        assert_eq!(client.take(10)[..8], (rig.model.len() as u64).to_be_bytes());
        client
    }

    pub fn send(&mut self, parts: &[&[u8]]) {
        self.0.write_all(&parts.concat()).unwrap();
    }

    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn word(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    pub fn is_hung_up(&mut self) -> bool {
        !self.0.read(&mut [0]).is_ok_and(|len| len > 0)
    }

    pub fn option(&mut self, option: u32, data: &[u8]) {
        self.send(&[b"IHAVEOPT", &option.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data]);
    }

    pub fn option_reply(&mut self, option: u32) -> (u32, Vec<u8>) {
        assert_eq!([self.word(), self.word(), self.word()], [0x0003_e889, 0x0455_65a9, option]);
        let (kind, len) = (self.word(), self.word());
        (kind, self.take(len as usize))
    }

    pub fn request(&mut self, (command, flags): (u16, u16), offset: u64, len: usize, data: &[u8]) {
        let kind = [flags, command].map(u16::to_be_bytes);
        let (magic, len) = (0x2560_9513u32.to_be_bytes(), (len as u32).to_be_bytes());
        self.send(&[&magic, kind.as_flattened(), COOKIE, &offset.to_be_bytes(), &len, data]);
    }

    /// Gives the reply's error number.
    pub fn call(&mut self, kind: (u16, u16), offset: u64, len: usize, data: &[u8]) -> u32 {
        self.request(kind, offset, len, data);
        self.reply()
    }

    pub fn reply(&mut self) -> u32 {
        let (magic, error) = (self.word(), self.word());
        assert_eq!((magic, &*self.take(8)), (0x6744_6698, &COOKIE[..]));
        error
    }

    pub fn read(&mut self, offset: usize, len: usize) -> Vec<u8> {
        assert_eq!(self.call((READ, 0), offset as u64, len, &[]), 0);
        self.take(len)
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        assert_eq!(self.call((WRITE, 0), offset as u64, data.len(), data), 0);
    }
}
