use std::fmt;

const MAX_DEPTH: u8 = 7;

/// What a block holds: data, directory entries, a root, or pointers up to seven levels above data
/// or directories.
///
/// A server finds a block by score and type together, but does not tell pointers over data from
/// pointers over directories.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlockType(u8);

impl BlockType {
    /// A leaf of a file.
    pub const DATA: Self = Self(0);
    /// A leaf of a directory: entries, each of which describes a tree.
    pub const DIRECTORY: Self = Self(8);
    /// The top of an archive.
    pub const ROOT: Self = Self(16);

    /// The type that Venti's C library gives this number, from 0 to 16.
    pub fn from_number(number: u8) -> Option<Self> {
        (number <= Self::ROOT.0).then_some(Self(number))
    }

    /// The type's number in Venti's C library. The wire has other numbers.
    pub fn number(self) -> u8 {
        self.0
    }

    /// The levels of pointers from here down to the leaves. It is 0 unless this is a pointer type.
    pub fn depth(self) -> u8 {
        self.0 & MAX_DEPTH
    }

    /// The type of a block of pointers to blocks of this type, if there is one.
    pub fn parent(self) -> Option<Self> {
        (self != Self::ROOT && self.depth() < MAX_DEPTH).then(|| Self(self.0 + 1))
    }

    /// The type of the blocks that this one points to, if it is a pointer type.
    pub fn child(self) -> Option<Self> {
        (self.depth() > 0).then(|| Self(self.0 - 1))
    }
}

impl fmt::Display for BlockType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match Self(self.0 - self.depth()) {
            Self::DATA => "data",
            Self::DIRECTORY => "directory",
            _ => "root",
        })?;
        if self.depth() > 0 { write!(f, "+{}", self.depth()) } else { Ok(()) }
    }
}
