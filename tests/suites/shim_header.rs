//! `cshim/rust.h` declares the functions that `share_with_shim!` names, as Rust defines them.
//! `make shim-header` writes it.
//!
//! cbindgen does not see through the macro, so it is given each function under the shim's name.

use anyhow::{Context, Result, bail, ensure};
use cbindgen::{Config, DocumentationStyle, Language, RenameRule, Style};
use cgc_tests::in_repository;
use heck::ToSnakeCase;
use quote::{ToTokens, format_ident};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{env, fs};
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{Expr, ExprAssign, Item, ItemFn, ReturnType, Token, Type, parse_quote};

const TOP: &str = "\
/* The functions in Rust that the shim calls. Do not edit: `make shim-header` writes this from src/exports. */
#ifndef CGC_RUST_H
#define CGC_RUST_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)";

/// An item at the top of a file, and the path of that file's module.
type Placed = (Vec<String>, Item);

fn add_items(folder: &Path, module: &[String], items: &mut Vec<Placed>) -> Result<()> {
    let paths = folder.read_dir()?.map(|entry| Ok(entry?.path()));
    for path in paths.collect::<Result<BTreeSet<_>>>()? {
        let stem = path.file_stem().context("no name")?.to_string_lossy();
        let mut module = module.to_vec();
        module.extend((stem != "mod").then(|| stem.into_owned()));
        if path.is_dir() {
            add_items(&path, &module, items)?;
        } else if path.extension().is_some_and(|ending| ending == "rs") {
            let file = syn::parse_file(&fs::read_to_string(&path)?)?;
            items.extend(file.items.into_iter().map(|item| (module.clone(), item)));
        }
    }
    Ok(())
}

/// The one candidate, or else the one whose module shares the most names with `near`.
fn nearest<'a, T>(
    candidates: impl Iterator<Item = (&'a Vec<String>, T)>,
    near: &[String],
) -> Option<(&'a Vec<String>, T)> {
    let shared = |module: &[String]| module.iter().filter(|it| near.contains(it)).count();
    let mut candidates: Vec<_> = candidates.collect();
    candidates.sort_by_key(|(module, _)| shared(module));
    let (best, next) = (candidates.pop()?, candidates.pop());
    next.is_none_or(|next| shared(next.0) < shared(best.0))
        .then_some(best)
}

/// Each shared function under its name in C, with its module.
fn shared_functions(items: &[Placed]) -> Result<Vec<(&Vec<String>, ItemFn)>> {
    let mut functions = Vec::new();
    for (place, item) in items {
        let Item::Macro(call) = item else { continue };
        if !call.mac.path.is_ident("share_with_shim") {
            continue;
        }
        let parser = Punctuated::<ExprAssign, Token![,]>::parse_terminated;
        for ExprAssign { left, right, .. } in call.mac.parse_body_with(parser)? {
            let name = left.to_token_stream().to_string();
            let Expr::Path(target) = *right else {
                bail!("{name} is not given a path")
            };
            let segments = target.path.segments.iter();
            let mut path: Vec<_> = segments.map(|it| it.ident.to_string()).collect();
            let last = path.pop().context("an empty path")?;
            let candidates = items.iter().filter_map(|(module, item)| match item {
                Item::Fn(it) if it.sig.abi.is_some() && it.sig.ident == last => Some((module, it)),
                _ => None,
            });
            // The others are for the compiler's own code.
            if name.starts_with("cgc_") {
                let found = nearest(candidates, if path.is_empty() { place } else { &path });
                let (module, found) = found.with_context(|| {
                    format!("cannot tell which `extern \"C\" fn {last}` is {name}")
                })?;
                let mut signature = found.sig.clone();
                signature.ident = format_ident!("{name}");
                signature.generics = Default::default();
                functions.push((module, parse_quote!(#[no_mangle] pub #signature {})));
            }
        }
    }
    Ok(functions)
}

/// Turns addresses into C's pointers, and gathers the types that are passed by value.
struct Translator<'a> {
    items: &'a [Placed],
    module: &'a [String],
    types: BTreeMap<String, Item>,
}

fn type_name(of: &Type) -> String {
    match of {
        Type::Path(it) => it.path.segments.last().map(|it| it.ident.to_string()),
        _ => None,
    }
    .unwrap_or_default()
}

fn is_address(of: &Type) -> bool {
    ["Address", "CallSite", "Context"].contains(&&*type_name(of))
}

/// C has its own declarations of the kernel's structures.
fn is_untyped(target: &Type) -> bool {
    let name = type_name(target);
    name == "u8" || name == "sock_fprog" || name.starts_with(char::is_uppercase)
}

impl Translator<'_> {
    fn definition(&self, name: &str) -> Option<Item> {
        let candidates = self.items.iter().filter(|(_, item)| match item {
            Item::Enum(it) => it.ident == name,
            Item::Struct(it) => it.ident == name,
            Item::Type(it) => it.ident == name,
            _ => false,
        });
        let candidates = candidates.map(|(module, item)| (module, item));
        Some(nearest(candidates, self.module)?.1.clone())
    }
}

impl VisitMut for Translator<'_> {
    fn visit_return_type_mut(&mut self, result: &mut ReturnType) {
        match result {
            ReturnType::Type(_, it) if is_address(it) => **it = parse_quote!(*mut c_void),
            _ => visit_mut::visit_return_type_mut(self, result),
        }
    }

    fn visit_type_mut(&mut self, it: &mut Type) {
        match it {
            _ if is_address(it) => *it = parse_quote!(*const c_void),
            Type::Ptr(to) if is_untyped(&to.elem) => *to.elem = parse_quote!(c_void),
            Type::Reference(to) if is_untyped(&to.elem) => *to.elem = parse_quote!(c_void),
            _ => match self.definition(&type_name(it)) {
                Some(Item::Type(alias)) => {
                    *it = *alias.ty;
                    self.visit_type_mut(it);
                }
                Some(definition) => _ = self.types.insert(type_name(it), definition),
                None => visit_mut::visit_type_mut(self, it),
            },
        }
    }
}

fn header() -> Result<String> {
    let (mut items, mut source, mut types) = (Vec::new(), String::new(), BTreeMap::new());
    add_items(&in_repository("src"), &[], &mut items)?;
    for (module, mut function) in shared_functions(&items)? {
        let mut translator = Translator {
            items: &items,
            module,
            types,
        };
        translator.visit_item_fn_mut(&mut function);
        types = translator.types;
        source += &function.to_token_stream().to_string();
    }

    let mut config = Config {
        language: Language::C,
        header: Some(TOP.into()),
        trailer: Some("#pragma GCC visibility pop\n\n#endif".into()),
        no_includes: true,
        usize_is_size_t: true,
        style: Style::Tag,
        line_length: 120,
        tab_width: 4,
        documentation_style: DocumentationStyle::C99,
        ..Config::default()
    };
    config.enumeration.rename_variants = RenameRule::ScreamingSnakeCase;
    config.enumeration.prefix_with_name = true;
    let renamed = &mut config.export.rename;
    renamed.insert("Address".into(), "uintptr_t".into());
    for (name, definition) in types {
        let in_c = format!("cgc_{}", name.to_snake_case());
        renamed.insert(name, in_c);
        source += &definition.to_token_stream().to_string();
    }

    let file = tempfile::NamedTempFile::with_suffix(".rs")?;
    fs::write(&file, source)?;
    let (builder, mut header) = (cbindgen::Builder::new().with_config(config), Vec::new());
    builder.with_src(&file).generate()?.write(&mut header);
    Ok(String::from_utf8(header)?)
}

#[test]
fn is_current() -> Result<()> {
    let (path, header) = (in_repository("cshim/rust.h"), header()?);
    if env::var_os("TEST_WRITE_HEADER").is_some() {
        fs::write(&path, &header)?;
    }
    let is_current = fs::read_to_string(path)? == header;
    ensure!(is_current, "cshim/rust.h is stale: run `make shim-header`");
    Ok(())
}
