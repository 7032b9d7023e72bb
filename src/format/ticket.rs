//! The word that names one flight, and says how it stands.

const SERIAL_BITS: u32 = 41;
const TURN_BITS: u32 = 20;
const SERIAL: u64 = (1 << SERIAL_BITS) - 1;
const TURN: u64 = ((1 << TURN_BITS) - 1) << SERIAL_BITS;
const WRITES_THROUGH: u64 = 1 << 61;
const RUNNING: u64 = 1 << 62;
const HANDED_ON: u64 = 1 << 63;

/// A flight has a random serial number, so that no other of the same key has its ticket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(pub u64);

/// What callers wait for: one flight, and those that take over from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Turn(u64);

/// What a flight is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FlightKind {
    Load,
    /// It keeps loaders away until it ends, even once it is cancelled, as the store is changing.
    WriteThrough,
}

/// What becomes of those who wait for a flight that ends with no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// One of them takes over, and the rest wait for that one.
    HandOn,
    /// The turn is over, and they all go ahead.
    Final,
}

impl Ticket {
    pub const NONE: Self = Self(0);

    /// That of a running flight, which continues the turn of `earlier` unless that is over.
    pub fn new(random: u64, kind: FlightKind, earlier: Self) -> Self {
        let turn = if earlier.is_over() { random & TURN } else { earlier.0 & TURN };
        let flag = if kind == FlightKind::WriteThrough { WRITES_THROUGH } else { 0 };
        Self(RUNNING | flag | turn | random & SERIAL)
    }

    pub fn ended(self, ending: Ending) -> Self {
        match ending {
            Ending::HandOn => Self(HANDED_ON | self.0 & (TURN | SERIAL)),
            Ending::Final => Self(self.0 & SERIAL),
        }
    }

    /// Whether both name one flight, which may have ended.
    pub fn is_same_flight(self, other: Self) -> bool {
        self.0 & SERIAL == other.0 & SERIAL
    }

    pub fn is_running(self) -> bool {
        self.0 & RUNNING != 0
    }

    /// Whether nobody has any more use for its cell.
    pub fn is_over(self) -> bool {
        self.0 & (RUNNING | HANDED_ON) == 0
    }

    pub fn kind(self) -> FlightKind {
        if self.0 & WRITES_THROUGH == 0 { FlightKind::Load } else { FlightKind::WriteThrough }
    }

    pub fn turn(self) -> Turn {
        Turn(self.0 & TURN)
    }
}
