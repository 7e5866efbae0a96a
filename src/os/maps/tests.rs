use super::*;
use crate::testing::check;
use core::cell::RefCell;
use proptest::prelude::*;
use std::format;
use std::string::String;
use std::vec::Vec;

/// Parses `text`, delivered in reads of the given sizes in turn.
fn parse_in_pieces(
    mut text: &[u8],
    sizes: &[usize],
    into: &mut Table<Mapping>,
) -> Result<(), Errno> {
    let mut sizes = sizes.iter().cycle();
    let read = |buffer: &mut [u8]| {
        let count = buffer.len().min(text.len()).min(*sizes.next().unwrap());
        buffer[..count].copy_from_slice(text.split_off(..count).unwrap());
        Ok(count)
    };
    parse(read, into)
}

fn file_line(index: usize, bits: u8, path: &str) -> (String, Mapping) {
    let extent = Extent::new(Address(0x7000_0000 + index * 0x3000), 0x2000);
    let letter = |bit: u8, set, clear| if bits & bit != 0 { set } else { clear };
    let rights = [
        letter(1, 'r', '-'),
        letter(2, 'w', '-'),
        letter(4, 'x', '-'),
        letter(8, 's', 'p'),
    ];
    let (rights, path) = (String::from_iter(rights), path.replace('\n', "\\012"));
    let line = format!(
        "{:x}-{:x} {rights} 00001000 fe:00 4711       /srv/{path}\n",
        extent.start.0, extent.end.0
    );
    let protection = i32::from(bits & 7);
    (
        line,
        Mapping {
            extent,
            protection,
            shared: bits & 8 != 0,
            backing: Backing::File,
            inode: 4711,
            usage: None,
        },
    )
}

#[test]
fn odd_paths_and_short_reads_change_nothing() {
    let path = prop_oneof![9 => "([a-z :\n\r\t-]|\\[heap\\]| \\(deleted\\)|é){0,30}", 1 => "[a \n]{4000,9000}"];
    let inputs = (
        prop::collection::vec((0..16_u8, path), 1..20),
        prop::collection::vec(1..5000_usize, 1..5),
    );
    let table = RefCell::new(Table::new());
    check(inputs, |(entries, sizes)| {
        let lines = entries
            .iter()
            .enumerate()
            .map(|(index, (bits, path))| file_line(index, *bits, path));
        let (text, expected): (String, Vec<_>) = lines.unzip();
        parse_in_pieces(text.as_bytes(), &sizes, &mut table.borrow_mut()).unwrap();
        assert_eq!(**table.borrow(), *expected);
    });
}

#[test]
fn any_bytes_give_mappings_or_an_error() {
    let table = RefCell::new(Table::new());
    check("([0-9a-f]{0,18}[- ]|rw-p |Rss: |\n|.){0,30}", |text| {
        if parse_in_pieces(text.as_bytes(), &[7], &mut table.borrow_mut()).is_ok() {
            assert!((1..=text.lines().count()).contains(&table.borrow().len()));
        }
    });
}

#[test]
fn sixty_thousand_mappings() {
    let (text, expected): (String, Vec<_>) = (0..60_000)
        .map(|index| file_line(index, index as u8 % 16, "a b"))
        .unzip();
    let mut table = Table::new();
    parse_in_pieces(text.as_bytes(), &[4096, 1, 333], &mut table).unwrap();
    assert_eq!(*table, *expected);
}

#[test]
fn a_mapping_is_judged_by_what_it_is() {
    let null = file::identify_path(c"/dev/null").unwrap().inode;
    for (tail, backing) in [
        ("rw-p 0 00:00 0", Backing::Anonymous),
        ("rw-p 0 00:00 0   [stack]", Backing::Anonymous),
        ("r--p 0 00:00 0   [vvar]", Backing::Device),
        (
            "rw-s 0 00:01 9   /dev/zero (deleted)",
            Backing::SharedAnonymous,
        ),
        (
            "rw-s 0 00:01 0   /SYSV00000000 (deleted)",
            Backing::SharedAnonymous,
        ),
        ("rw-s 0 00:01 9   /memfd:a b (deleted)", Backing::MemoryFile),
        ("rw-s 0 00:2a 9   /dev/hugepages1G/a", Backing::MemoryFile),
        ("rw-s 0 00:2a 9   /run/a", Backing::MemoryFile),
        ("rw-s 0 fe:00 9   /dev/zeros/a", Backing::File),
        (&format!("rw-s 0 00:05 {null}   /dev/null"), Backing::Device),
        ("rw-s 0 00:0e 9   anon_inode:[perf_event]", Backing::Device),
        ("rw-s 0 00:0e 9   anon_inode:[io_uring]", Backing::IoUring),
        ("rw-s 0 fe:00 9   /tmp/anon_inode:[io_uring]", Backing::File),
    ] {
        assert_eq!(
            parse_mapping(format!("1000-2000 {tail}").as_bytes())
                .unwrap()
                .backing,
            backing,
            "{tail}"
        );
    }
}

#[test]
fn the_kernels_own_files_list_this_stack() {
    let mut table = Table::new();
    for with_usage in [false, true] {
        read(&open(with_usage).unwrap(), &mut table).unwrap();
        let here = Address::of(&raw const with_usage);
        let stack = table
            .iter()
            .find(|mapping| mapping.extent.contains(here))
            .unwrap();
        assert_eq!(stack.backing, Backing::Anonymous);
        assert_eq!(
            stack.usage.map(|usage| usage.anonymous),
            with_usage.then_some(true)
        );
    }
}
