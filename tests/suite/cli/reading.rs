//! `list`, `get`, `verify`, `info`, `diff` and `index` on stores that are whole.

use std::os::unix::fs::MetadataExt;

use deltapack::ObjectId;
use serde_json::json;

use super::packed_versions;
use crate::harness::{Sandbox, edited, need, noise, raw, text};

#[test]
fn every_kind_of_store_gives_the_same_answers() {
    let dir = packed_versions();
    dir.run("pack tree -o s.sqlar --format sqlar").ok().says("s.sqlar: 30 files");
    dir.shell("tar -czf t.tgz -C tree .").ok();
    let (names, tool) = (dir.run("list p.dpk").ok().stdout, dir.read("tree/v2/bin/tool"));
    let id = ObjectId::of(&tool).to_string();
    for store in ["p.dpk", "tree", "s.sqlar", "t.tgz"] {
        let run = |line: &str| dir.run(&line.replace("STORE", store)).ok().says_nothing();
        run("list STORE").prints(&names);
        run("list STORE ./v2/bin/ v1/README").prints("v2/bin/\nv2/bin/tool\nv1/README\n");
        assert_eq!(run("list STORE v2/bin/tool --json").json()[0]["sha256"], id);
        run("get STORE v2/bin/tool").prints(&tool);
        run(&format!("get STORE --hash {}", &id[..8])).prints(&tool);
        run("verify STORE").shows(&format!("{store}: ok, 30 files"));
        run("verify STORE --quiet").prints("");
        run("info STORE").shows("30 files, 9 directories");
        run("info STORE v2/bin/tool").shows(&id);
        assert_eq!(run("info STORE --json").json()[0]["files"], 30);
        run("diff STORE tree").prints("");
        run("extract STORE -C out-STORE");
        dir.assert_same_content("tree", format!("out-{store}"));
    }
}

#[test]
fn verify_names_a_damaged_file_of_an_sqlite_archive() {
    let dir = packed_versions();
    dir.run("pack tree -o s.sqlar --format sqlar").ok();
    let update = "UPDATE sqlar SET data = substr(data, 1, 100) WHERE name = 'v2/README'";
    rusqlite::Connection::open(dir.path("s.sqlar")).unwrap().execute(update, []).unwrap();
    dir.run("verify s.sqlar").exits(1).says("v2/README: damaged").shows("1 of the 30 files");
}

#[test]
fn the_long_listing_shows_each_kind() {
    let dir = Sandbox::new();
    dir.write("tree/d/file", noise(1, 100));
    dir.hard_link("tree/hard", "tree/d/file");
    dir.symlink("tree/soft", "to\nthere");
    dir.chmod("tree/d/file", 0o4654);
    dir.chmod("tree/d", 0o1777);
    dir.run("pack tree -o p.dpk --no-owner --mtime 2026-01-31T12:00:05Z").ok();
    let stored = dir.run("list p.dpk hard --json").ok().json()[0]["stored_bytes"].to_string();
    let words = |line: &String| line.split_whitespace().collect::<Vec<_>>().join(" ").replace(&stored, "N");
    assert_eq!(
        dir.run("list -l p.dpk").ok().lines().iter().map(words).collect::<Vec<_>>(),
        [
            "drwxrwxrwt - 0 - - 2026-01-31 12:00:05 d/",
            "-rwSr-xr-- - 100 N raw 2026-01-31 12:00:05 d/file",
            "hrwSr-xr-- - 100 N raw 2026-01-31 12:00:05 hard link to d/file",
            r"lrwxrwxrwx - 0 - - 2026-01-31 12:00:05 soft -> to\nthere",
        ]
    );
}

#[test]
fn json_keeps_every_name_without_loss() {
    let dir = Sandbox::new();
    dir.write("tree/a\"\\\n\u{1b}\u{9b}\u{202e}é", "abc");
    dir.symlink(raw(b"tree/b\xff"), raw(b"\xfe"));
    dir.run("pack tree -o p.dpk").ok();
    let rows =
        dir.run("list p.dpk --json").ok().never_says("\u{1b}").never_says("\u{9b}").never_says("\u{202e}").json();
    let fields = |row: usize, names: &str| json!(names.split(' ').map(|name| &rows[row][name]).collect::<Vec<_>>());
    assert_eq!(
        fields(0, "name name_hex kind size sha256 encoding depth"),
        json!(["a\"\\\n\u{1b}\u{9b}\u{202e}é", null, "file", 3, ObjectId::of(b"abc").to_string(), "raw", 0])
    );
    assert_eq!(fields(1, "name name_hex kind target_hex sha256"), json!(["b\u{fffd}", "62ff", "symlink", "fe", null]));
}

#[test]
fn a_range_includes_both_ends() {
    let dir = packed_versions();
    let content = dir.read("tree/v3/bin/tool");
    let len = content.len();
    for (range, part) in [("0-0", 0..1), ("10-19", 10..20), ("1K-", 1024..len), ("-5", len - 5..len), ("7-1G", 7..len)]
    {
        dir.run("get p.dpk v3/bin/tool --range").arg(range).ok().prints(&content[part]);
    }
    dir.run(&format!("get p.dpk v3/bin/tool --range {len}-")).exits(2).says(&format!("has {len} bytes")).prints("");
}

#[test]
fn get_to_a_file_replaces_it_and_keeps_holes() {
    let dir = Sandbox::new();
    let holes = [&[0; 300_000][..], b"middle", &vec![0; (2 << 20) - 300_006]].concat();
    dir.write("tree/holes", &holes);
    dir.write("saved", noise(1, 3 << 20));
    dir.run("pack tree -o p.dpk").ok();
    dir.run("get p.dpk holes -o saved").ok().prints("").says_nothing();
    assert!(dir.read("saved") == holes && dir.metadata("saved").blocks() * 512 <= 64 << 10);
    dir.shell("deltapack get p.dpk holes -o >(cat) | cmp - tree/holes").ok();
}

#[test]
fn get_starts_no_thread() {
    if need("strace") {
        let dir = packed_versions();
        let traced = dir.program("strace -e trace=%process deltapack get p.dpk v3/bin/tool").ok();
        // With the bracket, since the trace holds the program's path, which may have the word in it.
        traced.says("execve(").never_says("clone(").never_says("clone3(");
    }
}

#[test]
fn the_real_get_reads_its_file_only_forward() {
    if !need("strace") {
        return;
    }
    let dir = Sandbox::new();
    (0..500).for_each(|number| dir.write(format!("tree/{number}"), noise(number, 300)));
    dir.run("pack tree -o p.dpk").ok();
    dir.program("strace -o trace -s 0 -P p.dpk -e trace=read,pread64 deltapack get p.dpk 250").ok();
    let (trace, mut end) = (String::from_utf8(dir.read("trace")).unwrap(), 0);
    for line in trace.lines().filter(|line| !line.starts_with("+++")) {
        let (call, len) = line.split_once(')').unwrap();
        let offset: u64 = call.rsplit(' ').next().unwrap().parse().unwrap();
        assert!(call.starts_with("pread64") && offset >= end, "{trace}");
        end = offset + len.trim_start_matches([' ', '=']).parse::<u64>().unwrap();
    }
    assert!(end > 20_000, "{trace}");
}

#[test]
fn info_accounts_for_every_byte() {
    let dir = packed_versions();
    dir.run("info p.dpk").ok().shows("- duplicates").shows("- deltas").shows("- compression").shows("name buckets");
    let info = &dir.run("info p.dpk --json").ok().json()[0];
    let figure = |name: &str| info[name].as_i64().unwrap();
    let sum = |list: &str, name: &str| {
        info[list].as_array().unwrap().iter().map(|row| row[name].as_i64().unwrap()).sum::<i64>()
    };
    let saved = |name: &str| info["saved_bytes"][name].as_i64().unwrap();
    assert!(saved("duplicates") > 100_000 && saved("deltas") > 100_000 && saved("compression") > 50_000);
    let all_saved = saved("duplicates") + saved("base") + saved("deltas") + saved("compression");
    assert_eq!([figure("file_bytes") - all_saved, sum("encodings", "stored_bytes")], [figure("data_bytes"); 2]);
    let sizes = [figure("pack_bytes"), sum("regions", "bytes"), figure("index_bytes") + figure("data_bytes")];
    assert_eq!(sizes, [dir.size("p.dpk") as i64; 3]);
}

#[test]
fn info_on_a_name_shows_its_chain() {
    let dir = Sandbox::new();
    dir.write("tree/large", text(1, 9000));
    dir.write("tree/small", edited(1, &text(1, 8000)));
    dir.run("pack tree -o p.dpk").ok();
    let lines = dir.run("info p.dpk small").ok().shows("at depth 1").lines();
    assert!(matches!(&lines[..], [.., base, own] if base.ends_with(" large") && own.ends_with(" small")), "{lines:?}");
    let links = &dir.run("info p.dpk small --json").ok().json()[0]["chains"][0]["links"];
    assert_eq!([&links[0]["name"], &links[1]["name"]], ["large", "small"]);
    assert_eq!(links[0]["sha256"], ObjectId::of(&text(1, 9000)).to_string());
}

#[test]
fn diff_names_what_was_added_removed_and_changed() {
    let dir = packed_versions();
    dir.run("diff p.dpk tree --metadata").ok().prints("");
    dir.shell("cd tree; rm -r v1/bin; printf x | dd of=v2/README bs=1 conv=notrunc; echo > new; chmod 600 v3/README")
        .ok();
    dir.run("pack tree -o q.dpk").ok();
    for new in ["tree", "q.dpk"] {
        let expected = "added    new\nremoved  v1/bin/\nremoved  v1/bin/tool\nchanged  v2/README\n";
        dir.run("diff p.dpk").arg(new).exits(1).says_nothing().prints(expected);
        dir.run("diff --metadata p.dpk").arg(new).exits(1).shows("metadata v3/README\n");
    }
    let rows = dir.run("diff p.dpk q.dpk --json").exits(1).json();
    assert_eq!(
        json!([rows[0]["name"], rows[0]["change"], rows[0]["old"], rows[0]["new"]["size"]]),
        json!(["new", "added", null, 1])
    );
}

#[test]
fn a_saved_index_serves_its_own_pack_only() {
    let dir = packed_versions();
    dir.run("index p.dpk -o p.idx").ok().says_nothing();
    assert_eq!(dir.run("info p.dpk --json").ok().json()[0]["index_bytes"], dir.size("p.idx"));
    dir.run("get p.dpk v2/README --index p.idx").ok().prints(dir.read("tree/v2/README"));
    dir.run("pack tree/v1 -o other.dpk").ok();
    dir.run("get other.dpk README --index p.idx").exits(2).says("another pack").prints("");
    dir.run("index tree -o tree.idx").exits(2).says("only a pack has an index");
}

#[test]
fn diff_calls_nothing_added_or_removed_that_it_could_not_see() {
    let dir = Sandbox::new();
    dir.write("tree/closed/inside", "");
    dir.write("tree/gone", "");
    dir.shell("deltapack pack tree -o p.dpk; rm tree/gone; chmod 0 tree/closed").ok();
    dir.run_unprivileged("diff p.dpk tree").exits(1).says("closed: ").prints("removed  gone\n");
    dir.run_unprivileged("diff tree p.dpk").exits(1).says("closed: ").prints("added    gone\n");
}
