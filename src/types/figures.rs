/// Declares a struct of documented figures, each a private field with a getter.
///
/// A second block lists fields whose getters are written by hand.
macro_rules! figures {
    (
        $(#[$attribute:meta])*
        $name:ident { $($(#[doc = $doc:literal])+ $field:ident: $type:ty,)+ }
        $({ $($other:ident: $other_type:ty,)+ })?
    ) => {
        $(#[$attribute])*
        pub struct $name {
            $(pub(crate) $field: $type,)+
            $($(pub(crate) $other: $other_type,)+)?
        }

        impl $name {
            $($(#[doc = $doc])+ pub fn $field(&self) -> $type {
                self.$field
            })+
        }
    };
}

pub(crate) use figures;
