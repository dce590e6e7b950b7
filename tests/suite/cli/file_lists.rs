//! `--files-from`

use crate::harness::{Sandbox, raw};

const WANTED: &str = "a b.txt\nsub/\nsub/\u{e9}\u{4e00}\n";

fn tree() -> Sandbox {
    let dir = Sandbox::new();
    for name in ["a b.txt", "other", "sub/\u{e9}\u{4e00}", "sub/other"] {
        dir.write(format!("tree/{name}"), name);
    }
    dir
}

#[track_caller]
fn packs(dir: &Sandbox, list: impl Into<Vec<u8>>, options: &str, names: &str) {
    dir.run(&format!("pack tree -o p.dpk --fast --files-from - {options}")).stdin(list).ok();
    dir.run("list p.dpk").ok().prints(names);
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn a_list_is_read_in_any_encoding_and_with_any_line_ends() {
    let dir = tree();
    for mark in ["", "\u{feff}"] {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}a b.txt{end}{end} \t{end}sub/\u{e9}\u{4e00}");
            for list in [text.clone().into_bytes(), utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes)] {
                packs(&dir, list, "", WANTED);
            }
        }
    }
    packs(&dir, utf16("other", u16::to_le_bytes), "", "other\n");
}

#[test]
fn names_may_be_spelled_as_other_tools_print_them() {
    let dir = tree();
    let full = dir.path("tree").display().to_string();
    for (start, end) in
        [("./", ""), ("tree/", ""), ("./tree//", ""), (&format!("{full}/"), ""), (" ", " "), ("\"", "\"")]
    {
        packs(&dir, format!("{start}a b.txt{end}\n{start}sub/\u{e9}\u{4e00}{end}\n"), "", WANTED);
    }
    packs(&dir, ".\\a b.txt\r\n.\\sub\\\u{e9}\u{4e00}\r\nsub/\u{e9}\u{4e00}\r\n", "", WANTED);
    packs(&dir, "sub/\n", "--exclude other", "sub/\nsub/\u{e9}\u{4e00}\n");
}

#[test]
fn a_name_that_is_there_as_written_is_taken_as_written() {
    let dir = tree();
    dir.write("tree/other ", "");
    dir.write("tree/tree/other", "");
    packs(&dir, "other \ntree/other\n", "", "other \ntree/\ntree/other\n");
}

#[test]
fn nul_bytes_end_names_that_hold_anything() {
    let dir = tree();
    dir.write(raw(b"tree/\xff\xfe\r\n"), "");
    packs(&dir, &b"\xff\xfe\r\n\0./other\0"[..], "-0", "other\n\\xff\\xfe\\r\\n\n");
    dir.run("pack tree -o p.dpk --files-from -").stdin("other\0sub\0").exits(2).says("give -0");
}

#[test]
fn what_is_wrong_with_a_list_is_named() {
    let dir = tree();
    dir.write("list", "other\nabsent\n");
    dir.run("pack tree -o p.dpk --files-from list").exits(3).says("absent");
    dir.run("list p.dpk").ok().prints("other\n");
    dir.write("list", "other\n\n../up\n");
    dir.run("pack tree -o p.dpk --files-from list").exits(2).says("list: line 3: ").says("climbs out");
    dir.write("list", b"\xff\xfea\0b");
    dir.run("pack tree -o p.dpk --files-from list").exits(2).says("UTF-16");
    dir.run("repack p.dpk --files-from -").stdin("").exits(2).says("the list of names is empty");
    dir.run("pack tree -o p.dpk --files-from none").exits(2).says("none: No such file");
    dir.run("pack tree -o p.dpk --files-from -").stdin("\n").ok().says("no names").says("0 files");
}

#[test]
fn the_output_of_find_works_however_the_directory_is_spelled_and_whatever_it_holds() {
    let dir = Sandbox::new();
    for name in ["tree/setup.py", "tree/tree/setup.py", "tree/tree/main.py", "tree/tree/left.txt"] {
        dir.write(name, name);
    }
    for (from, store) in [(".", "tree"), (".", "./tree/"), ("tree", "../tree"), ("tree/tree", "..")] {
        let pack = format!("deltapack pack {store} --files-from - -o \"$OLDPWD/p.dpk\"");
        dir.shell(&format!("cd {from}; find {store} -name '*.py' | {pack}")).ok();
        dir.run("list p.dpk").ok().prints("setup.py\ntree/\ntree/main.py\ntree/setup.py\n");
    }
}

#[test]
fn with_from_the_names_count_from_there() {
    let dir = tree();
    for list in ["other", "sub/other", "tree/sub/other"] {
        dir.run("add p.dpk tree --from sub --as v --overwrite --files-from -").stdin(list).ok();
        dir.run("list p.dpk").ok().prints("v/\nv/other\n");
        dir.run("get p.dpk v/other").ok().prints("sub/other");
    }
}

#[test]
fn a_merge_misses_a_name_only_if_no_store_has_it() {
    let dir = tree();
    dir.write("second/only-here", "");
    dir.run("merge tree second -o p.dpk --files-from -").stdin("other\nonly-here\n").ok();
    dir.run("list p.dpk").ok().prints("only-here\nother\n");
    dir.run("merge tree second -o p.dpk --files-from -").stdin("other\nabsent\n").exits(3).says("1 skipped");
}
