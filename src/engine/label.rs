//! The label: a few durable bytes in which a layer says what the cache belongs to.

use super::{Engine, Writer};
use crate::error::Result;
use crate::format::{LABEL_LEN, LABEL_OFFSETS, Label};

impl Engine {
    pub fn label(&self) -> Option<Label> {
        LABEL_OFFSETS
            .into_iter()
            .find_map(|offset| Label::decode(&self.header.block::<LABEL_LEN>(offset)))
    }
}

impl Writer<'_> {
    /// Sets the label, durably. The second copy is written once the first is on disk.
    pub fn set_label(&self, label: Label) -> Result<()> {
        LABEL_OFFSETS.into_iter().try_for_each(|offset| {
            self.header.set_block(offset, &label.encode());
            self.sync_header()
        })
    }
}
