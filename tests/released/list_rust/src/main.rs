//! Lists a crate's public interface from rustdoc's JSON, in the form that `compare.py` reads.
//!
//! `public-api` gives each item with its whole signature, under the path by which users reach it,
//! so moving a definition between private modules changes no line.

use std::collections::HashSet;
use std::error::Error;

use public_api::{Builder, PublicApi, PublicItem};
use rustdoc_types::{Attribute, Crate, Id, Item, ItemEnum, ItemKind, StructKind, VariantKind};

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).ok_or("usage: list-rust RUSTDOC_JSON")?;
    let advice = |error| format!("{error}; use the `public-api` that suits this toolchain");
    let source: Crate = serde_json::from_slice(&std::fs::read(&path)?).map_err(advice)?;
    let api = Builder::from_rustdoc_json(&path).build()?;
    let private = private_paths(&source, &api);
    for listed in api.items().filter(|listed| is_promised(&source, listed)) {
        let Some(item) = source.index.get(&listed.id()) else { continue };
        let line = private.iter().fold(listed.to_string(), |line, path| line.replace(path, "_"));
        // No program can tell whether a struct's one private field has a name.
        let is_struct = matches!(item.inner, ItemEnum::Struct(_));
        let line = line.strip_suffix("(_)").filter(|_| is_struct).unwrap_or(&line);
        println!("{line}");
        match &item.inner {
            // So that a function may become `const`, and not the reverse.
            ItemEnum::Function(function) if function.header.is_const => {
                println!("{}", line.replacen("const ", "", 1));
            }
            ItemEnum::Constant { const_, .. } => {
                println!("{line} = {}", const_.value.as_ref().unwrap_or(&const_.expr));
            }
            _ => {}
        }
        for member in members_to_spell_out(&source, item) {
            println!("{line} requires {member}");
        }
    }
    Ok(())
}

/// The traits that signatures mention but users cannot name, such as one that seals another.
fn private_paths(source: &Crate, api: &PublicApi) -> Vec<String> {
    let public: HashSet<Id> = api.items().map(PublicItem::id).collect();
    let own_traits =
        source.paths.iter().filter(|(_, it)| it.crate_id == 0 && it.kind == ItemKind::Trait);
    own_traits.filter(|(id, _)| !public.contains(id)).map(|(_, it)| it.path.join("::")).collect()
}

/// False for an implementation that no program can depend on, and for its methods. Blanket ones,
/// such as that of `Into`, follow from the rest and from the dependencies.
fn is_promised(source: &Crate, listed: &PublicItem) -> bool {
    let ids = [Some(listed.id()), listed.parent_id()].into_iter().flatten();
    !ids.filter_map(|id| source.index.get(&id)).any(|item| {
        let ItemEnum::Impl(block) = &item.inner else { return false };
        let name = block.trait_.as_ref().and_then(|it| it.path.rsplit("::").next());
        block.is_negative
            || block.blanket_impl.is_some()
            || matches!(name, Some("Drop" | "Freeze" | "UnsafeUnpin"))
    })
}

/// What a program must name to implement, match or construct `item`. One more would break it.
fn members_to_spell_out<'a>(source: &'a Crate, item: &Item) -> Vec<&'a str> {
    let unless = |private: bool, ids: &[Id]| if private { Vec::new() } else { ids.to_vec() };
    let tuple = |ids: &[Option<Id>]| ids.iter().copied().collect::<Option<_>>().unwrap_or_default();
    let members = match &item.inner {
        _ if item.attrs.contains(&Attribute::NonExhaustive) => Vec::new(),
        ItemEnum::Trait(it) => {
            it.items.iter().copied().filter(|id| !has_default(&source.index[id])).collect()
        }
        ItemEnum::Enum(it) => unless(it.has_stripped_variants, &it.variants),
        ItemEnum::Struct(it) => match &it.kind {
            StructKind::Plain { fields, has_stripped_fields } => {
                unless(*has_stripped_fields, fields)
            }
            StructKind::Tuple(fields) => tuple(fields),
            StructKind::Unit => Vec::new(),
        },
        ItemEnum::Variant(it) => match &it.kind {
            VariantKind::Struct { fields, has_stripped_fields } => {
                unless(*has_stripped_fields, fields)
            }
            VariantKind::Tuple(fields) => tuple(fields),
            VariantKind::Plain => Vec::new(),
        },
        _ => Vec::new(),
    };
    members.iter().filter_map(|id| source.index[id].name.as_deref()).collect()
}

fn has_default(member: &Item) -> bool {
    match &member.inner {
        ItemEnum::Function(function) => function.has_body,
        ItemEnum::AssocConst { value, .. } => value.is_some(),
        _ => false,
    }
}
