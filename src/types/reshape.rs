/// What opening does to the size, entry limit and policy of a cache that exists already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reshape {
    /// Those that the options name are applied, and the others stay as they are.
    #[default]
    Named,
    /// The options are the whole truth, so one that they do not name returns to its default.
    All,
    /// The cache stays as it is. The options shape only a new one.
    Never,
}
