//! Making room for more flights than the header has cells for.

use super::UNLIMITED;
use crate::engine::Writer;
use crate::error::Result;
use crate::format::{Extent, SECTION_ALIGN};

/// Each table is this many times as large as the one before, so a write has few to look into.
const GROWTH_FACTOR: u64 = 4;

impl Writer<'_> {
    #[cold]
    pub(in crate::engine) fn add_flight_table(&mut self) -> Result<()> {
        let last = self.layout.flight_tables.last();
        let len = last.map_or(SECTION_ALIGN, |last| last.len * GROWTH_FACTOR);
        let table = Extent { offset: self.layout.end(), len };
        self.require_disk_until(table.end())?;
        self.prepare(table.end(), UNLIMITED)?;
        let mut layout = self.layout.successor();
        layout.flight_tables.push(table);
        self.publish(layout)
    }
}
