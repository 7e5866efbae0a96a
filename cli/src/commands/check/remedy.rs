//! Works out the `CGC_KEEP` value that covers every site of hidden blocks.
//!
//! For each site it names the innermost caller that is more than a wrapper round `malloc`. That
//! also covers the paths to it that this run did not take, without keeping the whole heap.

use std::collections::BTreeSet;
use std::env;
use std::os::unix::ffi::OsStrExt;

use cgc_abi::ledger::KEEP_DEPTH;

use crate::launch::Settings;
use crate::trace::{Findings, Place, Symbols};

const RUNTIMES: [&str; 3] = ["libc.so.", "libstdc++.so.", "libc++"];
/// Parts of the names of general-purpose allocators; the last are C++'s `new` and `new[]`.
const WRAPPERS: [&str; 8] = [
    "malloc", "calloc", "realloc", "strdup", "strndup", "memdup", "_Znw", "_Zna",
];

pub fn advise(findings: &Findings, settings: &Settings, symbols: &mut Symbols) -> String {
    let sites = findings.sites.iter().filter(|site| site.hidden.blocks > 0);
    let owners: Option<Vec<_>> = sites.map(|site| owner_of(&site.stack, symbols)).collect();
    let Some(owners) = owners else {
        return "Not every site has a name that CGC_KEEP could match. \
                Only this setting is safe, and it reclaims nothing:\n\n    CGC_COLLECTOR=none"
            .into();
    };
    let mut names = fewest_names(&owners);
    let kept_already = settings.kept();
    let kept_already = kept_already.split(',').map(str::trim);
    names.extend(
        kept_already
            .filter(|name| !name.is_empty())
            .map(String::from),
    );

    let value = quoted(&Settings::keep_list(&Vec::from_iter(names)));
    let mut advice = format!(
        "With this setting those blocks are never reclaimed:\n\n    CGC_KEEP={value}\n\n\
         Check again with it. A library or program stands for functions that have no symbol, \
         and keeps\nall that it allocates."
    );
    let pointers = settings.pointers.clone().or(env::var("CGC_POINTERS").ok());
    if pointers.is_some_and(|shape| shape.trim().eq_ignore_ascii_case("aligned")) {
        advice += "\nIf the pointers are only packed or tagged, CGC_POINTERS=any is enough.";
    }
    advice
}

/// The two entries that would each keep a site's blocks.
struct Owner {
    function: Option<String>,
    file: String,
}

/// A file that must be named covers its functions too.
fn fewest_names(owners: &[Owner]) -> BTreeSet<String> {
    let nameless = owners.iter().filter(|owner| owner.function.is_none());
    let files: BTreeSet<_> = nameless.map(|owner| owner.file.clone()).collect();
    let others = owners.iter().filter(|owner| !files.contains(&owner.file));
    let functions: BTreeSet<_> = others.filter_map(|owner| owner.function.clone()).collect();
    &files | &functions
}

fn owner_of(stack: &[Place], symbols: &mut Symbols) -> Option<Owner> {
    let near = &stack[..stack.len().min(KEEP_DEPTH)];
    let mut is_wrapper = |place: &Place| {
        let symbol = symbols.own_symbol(place).unwrap_or_default();
        RUNTIMES.iter().any(|library| place.is_in(library))
            || WRAPPERS.iter().any(|part| symbol.contains(part))
    };
    let owner = near
        .iter()
        .find(|place| place.module.is_some() && !is_wrapper(place));
    let owner = owner.or(near.first())?;
    // Compilers name their copies of `f` `f.part.0`, `f.cold` and so on; `f` matches them all.
    let symbol = symbols
        .own_symbol(owner)
        .and_then(|it| it.split('.').next());
    let function = symbol.filter(|name| !name.is_empty() && !name.contains('/'));
    let file = owner.module.as_ref()?.path.file_name()?.as_bytes();
    // Without its version, a library's name outlasts an upgrade.
    let version = file.windows(4).position(|it| it == b".so.");
    let file = version.map_or(file, |at| &file[..at + 3]);
    Some(Owner {
        function: function.map(|name| as_entry(name.as_bytes())),
        file: as_entry(file),
    })
}

/// With `?` for each byte that would split the list, be trimmed, or not survive a terminal.
fn as_entry(name: &[u8]) -> String {
    let is_plain = |at: usize| match name[at] {
        b' ' => at != 0 && at != name.len() - 1,
        byte => byte.is_ascii_graphic() && byte != b',',
    };
    let shown = |at| if is_plain(at) { name[at].into() } else { '?' };
    (0..name.len()).map(shown).collect()
}

/// As a shell needs it.
fn quoted(value: &str) -> String {
    match value
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "_-+.,/".contains(c))
    {
        true => value.into(),
        false => format!("'{}'", value.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_named_file_covers_its_functions() {
        let owners = [(Some("f"), "a.so"), (None, "a.so"), (Some("g"), "b.so")];
        let owners = owners.map(|(function, file)| Owner {
            function: function.map(String::from),
            file: file.into(),
        });
        assert_eq!(Vec::from_iter(fewest_names(&owners)), ["a.so", "g"]);
    }

    #[test]
    fn a_strange_name_stays_one_word() {
        assert_eq!(quoted("add,libstdc++.so"), "add,libstdc++.so");
        assert_eq!(as_entry(b" a,b c\n\xff "), "?a?b c???");
        assert_eq!(quoted("it's $(here)"), r"'it'\''s $(here)'");
    }
}
