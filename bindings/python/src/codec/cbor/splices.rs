//! What goes between the writer's bytes once all of them are known.
//!
//! An object needs its mark only if it comes again, and references count the marks before it. The
//! padding of a large buffer depends on both.

use minicbor::Encoder;
use pyo3::prelude::*;

use super::{ALIGNMENT, BUFFER, PADDING, REFERENCE, SHARED, done};
use crate::Object;
use crate::codec::nesting::holds_itself;
use crate::codec::sharing::Seen;
use crate::interpreter::Buffer;
use crate::item::Pieces;

/// A tag and a small number.
const SHORTEST_REFERENCE: usize = 3;

enum Splice {
    /// An object that may come again starts here.
    Start {
        is_whole: bool,
        comes_again: bool,
    },
    /// The object of that splice comes again.
    Reference(usize),
    Buffer(Buffer),
}

#[derive(Default)]
pub struct Splices<'py> {
    /// Each with its place in the writer's bytes.
    list: Vec<(usize, Splice)>,
    seen: Seen<'py, usize>,
    /// The bytes that they will add at least.
    pub len: usize,
}

impl<'py> Splices<'py> {
    /// Refers to an object that has been written. For any other it gives the number to pass to
    /// [`Self::close`], once that object is written.
    pub fn meet(&mut self, object: &Object<'py>, at: usize) -> PyResult<Option<usize>> {
        let Some(first) = self.seen.meet(object, self.list.len()) else {
            self.list.push((at, Splice::Start { is_whole: false, comes_again: false }));
            return Ok(Some(self.list.len() - 1));
        };
        match &mut self.list[first].1 {
            Splice::Start { is_whole: true, comes_again } => *comes_again = true,
            _ => return Err(holds_itself()),
        }
        self.list.push((at, Splice::Reference(first)));
        self.len += SHORTEST_REFERENCE;
        Ok(None)
    }

    pub fn close(&mut self, number: usize) {
        if let Splice::Start { is_whole, .. } = &mut self.list[number].1 {
            *is_whole = true;
        }
    }

    pub fn lend(&mut self, buffer: Buffer, at: usize) {
        self.len += buffer.bytes().len();
        self.list.push((at, Splice::Buffer(buffer)));
    }

    pub fn join(self, written: Vec<u8>) -> Pieces<'static> {
        if self.len == 0 {
            return Pieces { bytes: written.into(), lent: Vec::new() };
        }
        let mut out = Encoder::new(Vec::with_capacity(written.len()));
        let (mut copied, mut lent, mut lent_len) = (0, Vec::new(), 0);
        // For each splice, the number of marks before it.
        let (mut marks, mut marks_before) = (0, Vec::with_capacity(self.list.len()));
        for (at, splice) in self.list {
            out.writer_mut().extend_from_slice(&written[copied..at]);
            copied = at;
            marks_before.push(marks);
            match splice {
                Splice::Start { comes_again: false, .. } => {}
                Splice::Start { .. } => {
                    done(out.tag(SHARED));
                    marks += 1;
                }
                Splice::Reference(first) => {
                    done(out.tag(REFERENCE).and_then(|out| out.u64(marks_before[first])));
                }
                Splice::Buffer(buffer) => {
                    start_aligned(&mut out, lent_len, buffer.bytes().len());
                    lent_len += buffer.bytes().len();
                    lent.push((out.writer().len(), buffer));
                }
            }
        }
        out.writer_mut().extend_from_slice(&written[copied..]);
        Pieces { bytes: out.into_writer().into(), lent }
    }
}

/// Writes what comes before a buffer of `len` bytes. Earlier buffers take `lent_len`.
fn start_aligned(out: &mut Encoder<Vec<u8>>, lent_len: usize, len: usize) {
    let mut head = Encoder::new(Vec::new());
    done(head.tag(BUFFER).and_then(|head| head.bytes_len(len as u64)));
    while !(lent_len + head.writer().len() + out.writer().len()).is_multiple_of(ALIGNMENT) {
        done(out.tag(PADDING));
    }
    out.writer_mut().extend(head.into_writer());
}
