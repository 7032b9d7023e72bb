//! Mapping the ring and the indexes of one layout.

use std::fs::File;

use crate::engine::index::buckets::Index;
use crate::engine::log::ring::Ring;
use crate::engine::{Engine, paging};
use crate::error::{Context, Result};
use crate::format::{Extent, Layout, Table};
use crate::sys::host::FileSystem;
use crate::sys::mapping::Words;
use crate::types::Residence;

/// Huge pages spare most gets a TLB miss. A larger index may not stay in memory, and each miss
/// would then read megabytes. The ring asks for them only if told: a sync writes whole ones.
const LARGEST_HUGE_INDEX: u64 = 512 << 20;

pub(in crate::engine) struct Sections {
    pub ring: Ring,
    pub index: Index,
    pub next_index: Option<Index>,
    pub history: Option<Words>,
    pub flight_tables: Vec<Words>,
}

impl Sections {
    /// What `earlier` has mapped already is shared with it, so that its pages need no new faults.
    pub fn map(
        file: &File,
        layout: &Layout,
        seed: u64,
        writable: bool,
        (residence, file_system): (Residence, FileSystem),
        earlier: Option<&Engine>,
    ) -> Result<Self> {
        let is_on_disk =
            paging::is_on_disk(residence, layout.capacity, file_system == FileSystem::Memory);
        let earlier = earlier.filter(|engine| engine.ring.is_on_disk() == is_on_disk);
        let needed = layout.end().0 + layout.longest_record();
        let words = |Extent { offset, len }| -> Result<Words> {
            let words = Words::map(file, offset, len, writable).needing(needed, "map the file")?;
            Ok(if is_on_disk { words.without_read_ahead() } else { words })
        };
        let index = |table: Table| -> Result<Index> {
            if let Some(index) = earlier.and_then(|engine| engine.index_at(table)) {
                return Ok(index.clone());
            }
            let words = words(Extent { offset: table.offset, len: table.index_len() })?;
            if residence == Residence::Memory {
                // Reading ahead from an end of the index would give the ring small pages.
                words.prefer_huge_pages_throughout();
            } else if !is_on_disk && table.index_len() <= LARGEST_HUGE_INDEX {
                words.prefer_huge_pages(table.offset);
            }
            Ok(Index { words, buckets: table.buckets, is_on_disk })
        };

        let ring = match earlier.filter(|engine| engine.layout.ring == layout.ring) {
            Some(engine) => engine.ring.with_capacity(layout.capacity),
            None => Ring::map(file, layout, seed, writable, is_on_disk)
                .needing(needed, "map the file")?,
        };
        if residence == Residence::Memory {
            ring.prefer_huge_pages();
        }
        let has_history = writable && layout.index.cells > 0;
        Ok(Self {
            ring,
            index: index(layout.index)?,
            next_index: layout.next_index.filter(|_| writable).map(index).transpose()?,
            history: has_history.then(|| words(layout.index.history())).transpose()?,
            flight_tables: layout
                .flight_tables
                .iter()
                .copied()
                .map(words)
                .collect::<Result<_>>()?,
        })
    }
}

impl Engine {
    fn index_at(&self, table: Table) -> Option<&Index> {
        if self.layout.index == table {
            return Some(&self.index);
        }
        self.next_index.as_ref().filter(|_| self.layout.next_index == Some(table))
    }
}
