//! Tying a cache to one origin, through the label in its header.
//!
//! ```text
//! word | 0          | 1          | 2           | 3 to 5   | 6 to 14 | annex 0 and 1 |
//!      | "rc-disk1" | block size | origin size | identity | zero    | its place     |
//! ```

use super::DiskError;
use super::geometry::{BLOCK_SIZES, Geometry};
use super::identity::OriginIdentity;
use crate::cache::Cache;
use crate::error::{ErrorKind, Result};
use crate::format::Label;

const LAYER: u64 = u64::from_le_bytes(*b"rc-disk1");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Binding {
    pub geometry: Geometry,
    pub identity: OriginIdentity,
}

impl Binding {
    /// Shows `choose` the cache's binding, if it has one, and makes its answer the binding.
    pub fn establish(
        cache: &Cache,
        mut choose: impl FnMut(Option<Self>) -> Result<Self>,
    ) -> Result<Self> {
        cache.write(0, |writer| {
            let present = match writer.label() {
                None if writer.tally().entries == 0 => None,
                label => Some(label.and_then(Self::decode).ok_or(DiskError::ForeignCache)?),
            };
            let chosen = choose(present)?;
            if present != Some(chosen) {
                writer.set_label(chosen.encode())?;
            }
            Ok(chosen)
        })
    }

    pub fn check(self, cache: &Cache) -> Result<()> {
        let holds = cache.engine()?.label().is_some_and(|it| it.words == self.encode().words);
        if holds { Ok(()) } else { Err(DiskError::CacheReplaced.into()) }
    }

    fn encode(self) -> Label {
        let (Geometry { size, block_size }, mut words) = (self.geometry, [0; 15]);
        words[..3].copy_from_slice(&[LAYER, block_size.into(), size]);
        words[3..6].copy_from_slice(&self.identity.name);
        let mut annex = [0; 14];
        annex[..2].copy_from_slice(&self.identity.place);
        Label { words, annex }
    }

    fn decode(label: Label) -> Option<Self> {
        let [_, block_size, size, scheme, first, second, ..] = label.words;
        let block_size = BLOCK_SIZES.into_iter().find(|&known| u64::from(known) == block_size)?;
        let [volume, device, ..] = label.annex;
        let identity = OriginIdentity { name: [scheme, first, second], place: [volume, device] };
        Some(Self { geometry: Geometry { size, block_size }, identity })
            .filter(|binding| binding.encode().words == label.words)
    }
}

/// A clean block is a true copy only while the origin stays claimed.
pub(super) fn drop_clean_blocks(cache: &Cache) -> Result<()> {
    // The engine refuses to drop a dirty entry, and decides that under its lock.
    let unless_dirty = |result: Result<()>| match result {
        Err(error) if matches!(error.kind(), ErrorKind::Dirty) => Ok(false),
        result => result.map(|()| true),
    };
    if cache.is_empty()? || unless_dirty(cache.clear())? {
        return Ok(());
    }
    let mut keys = cache.iter()?.keys();
    keys.try_for_each(|key| unless_dirty(cache.remove(key?.0).map(drop)).map(drop))
}
