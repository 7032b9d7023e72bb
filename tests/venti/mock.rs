//! A server on the loopback address that follows a script.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::{self, JoinHandle};

use ringcache::venti::Client;

pub struct Mock(JoinHandle<()>);

impl Mock {
    /// With a client of it.
    pub fn start(script: impl FnOnce(&TcpListener) + Send + 'static) -> (Self, Client) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new(listener.local_addr().unwrap().to_string());
        (Self(thread::spawn(move || script(&listener))), client)
    }

    /// Asserts that the script ran to its end.
    pub fn finish(self) {
        self.0.join().unwrap();
    }
}

pub struct Peer(pub TcpStream);

impl Peer {
    pub fn accept(listener: &TcpListener) -> Self {
        Self(listener.accept().unwrap().0)
    }

    /// Accepts a client, and gets through the versions and the hello.
    pub fn greet(listener: &TcpListener) -> Self {
        let mut peer = Self::accept(listener);
        peer.send(b"venti-04:02-mock\n");
        assert_eq!(peer.take(19), b"venti-02-ringcache\n");
        peer.answer(5, b"\0\x01s\0\0");
        peer
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Takes a request, and gives its tag.
    pub fn request(&mut self) -> u8 {
        let len = u16::from_be_bytes(self.take(2).try_into().unwrap());
        self.take(len.into())[1]
    }

    pub fn answer(&mut self, kind: u8, fields: &[u8]) {
        let tag = self.request();
        self.send(&message(kind, tag, fields));
    }

    /// Closing first could reset the connection before the client has read its reply.
    pub fn wait_for_hang_up(mut self) {
        let _ = self.0.read_to_end(&mut Vec::new());
    }
}

pub fn message(kind: u8, tag: u8, fields: &[u8]) -> Vec<u8> {
    [&(fields.len() as u16 + 2).to_be_bytes(), &[kind, tag], fields].concat()
}
