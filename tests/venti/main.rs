//! The Venti block cache, its client, and its example.

#[path = "../common/mod.rs"]
mod common;
#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/venti_tree.rs"]
mod venti_tree;

mod blocks;
mod client;
mod exchange;
mod mock;
mod tree;
