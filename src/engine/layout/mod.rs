//! Changing the file's layout in place, and following such a change.
//!
//! An [`Engine`](super::Engine) maps one layout for all its life. A writer that changes the layout
//! maps the new one, publishes it and goes on there. Every other handle sees `LAYOUT` change and
//! maps the file again. When to grow, and by how much, is decided in `space`.
//!
//! | File | Job |
//! |---|---|
//! | `sections` | Mapping the ring and the indexes of one layout |
//! | `remap` | Finding the file's layout, and following it |
//! | `publish` | Making a layout the file's |
//! | `disk` | Lengthening the file, a piece at a time |
//! | `ring` | Putting more extents into the ring |
//! | `index` | Filling a larger index, a few records at a time |
//! | `flights` | Adding a table of flights |

mod disk;
mod flights;
mod index;
mod publish;
mod remap;
mod ring;
mod sections;

pub(super) use disk::{PIECE, UNLIMITED};
pub(super) use remap::{Remapping, read_layout};
pub(super) use ring::step_unit;
pub(super) use sections::Sections;
