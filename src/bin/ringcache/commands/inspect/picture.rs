//! The ring as rows of characters. Each kind of content has its own, so colour is only an extra.

use std::io::{self, Write};

use console::{Color, StyledObject, style};
use indicatif::BinaryBytes;
use ringcache::{Inspection, Span};

const COLUMNS: usize = 64;
pub const CELLS: usize = 8 * COLUMNS;

#[derive(Clone, Copy)]
struct Symbol(char, &'static str, Option<Color>);

const LIVE: Symbol = Symbol('#', "live", Some(Color::Green));
const DIRTY: Symbol = Symbol('D', "dirty", Some(Color::Yellow));
const DEAD: Symbol = Symbol('x', "dead", Some(Color::Blue));
const DAMAGED: Symbol = Symbol('!', "damaged", Some(Color::Red));
const FREE: Symbol = Symbol('.', "free", None);
const TAIL: Symbol = Symbol('T', "tail", Some(Color::Cyan));
const HEAD: Symbol = Symbol('H', "head", Some(Color::Cyan));
const BOTH: Symbol = Symbol('*', "head and tail", Some(Color::Cyan));

impl Symbol {
    /// What most of a span's records are.
    fn of(span: &Span) -> Self {
        let kinds = [(span.dead(), DEAD), (span.live(), LIVE), (span.dirty(), DIRTY)];
        match kinds.into_iter().max_by_key(|(bytes, _)| *bytes) {
            Some((1.., symbol)) => symbol,
            _ => FREE,
        }
    }

    /// `console` colours only a terminal, and obeys `NO_COLOR`.
    fn painted(self) -> StyledObject<char> {
        self.2.into_iter().fold(style(self.0), StyledObject::fg)
    }
}

pub fn write(output: &mut impl Write, inspection: &Inspection) -> io::Result<()> {
    // The rows of a ring in one piece are marked with their offsets in the file.
    let start = if inspection.ring_extents() == 1 { inspection.ring_offset() } else { 0 };
    let cell_len = inspection.span_bytes();
    writeln!(output, "\nThe ring, at {} a character", BinaryBytes(cell_len))?;
    let [tail, head] = [inspection.tail_in_ring(), inspection.head_in_ring()]
        .map(|place| (place / cell_len) as usize);

    for (first, row) in (0..).step_by(COLUMNS).zip(inspection.spans().chunks(COLUMNS)) {
        write!(output, "{:>13} ", start + first as u64 * cell_len)?;
        for (cell, span) in (first..).zip(row) {
            let symbol = match (cell == tail, cell == head) {
                // However little damage there is, nothing may hide it.
                _ if span.damaged() > 0 => DAMAGED,
                (true, true) => BOTH,
                (true, false) => TAIL,
                (false, true) => HEAD,
                (false, false) => Symbol::of(span),
            };
            write!(output, "{}", symbol.painted())?;
        }
        writeln!(output)?;
    }
    for symbol in [LIVE, DIRTY, DEAD, DAMAGED, FREE, TAIL, HEAD, BOTH] {
        write!(output, "  {} {}", symbol.painted(), symbol.1)?;
    }
    writeln!(output)
}
