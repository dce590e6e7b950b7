//! Builds packs from `spec/format.md`, without the packer. It believes whatever it is told and
//! gives it right checksums, so a test can break one rule at a time.

use std::io::Write;

use deltapack::ObjectId;

pub const RAW: u8 = 1;
pub const GZIP: u8 = 2;
pub const BSDIFF: u8 = 3;
pub const ZSTD: u8 = 5;
pub const ZSTD_DELTA: u8 = 6;
pub const PIECES: u8 = 7;
/// Added to the encoding of a record with an external base.
pub const EXTERNAL: u8 = 8;

pub const FILE: u8 = 0;
pub const DIRECTORY: u8 = 1;
pub const SYMLINK: u8 = 2;
pub const HARD_LINK: u8 = 3;

pub fn varints(values: &[u64]) -> Vec<u8> {
    let mut out = Vec::new();
    for mut value in values.iter().copied() {
        while value >= 0x80 {
            out.push(value as u8 | 0x80);
            value >>= 7;
        }
        out.push(value as u8);
    }
    out
}

pub fn counted(bytes: &[u8]) -> Vec<u8> {
    [&varints(&[bytes.len() as u64]), bytes].concat()
}

fn with_crc(prefix: &[u8], body: &[u8]) -> Vec<u8> {
    [body, &crc32fast::hash(&[prefix, body].concat()).to_le_bytes()].concat()
}

/// `base` is the field as it is stored: nothing, a distance, or an external base.
pub fn record(encoding: u8, size: u64, base: &[u8], payload: &[u8]) -> Vec<u8> {
    let lengths = if encoding == RAW { varints(&[size]) } else { varints(&[size, payload.len() as u64]) };
    with_crc(&[], &[&[0xd0 | encoding], &lengths[..], base, payload].concat())
}

pub fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(content).and_then(|()| encoder.finish()).unwrap()
}

pub fn zstd_frame(prefix: &[u8], content: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::with_ref_prefix(Vec::new(), 1, prefix).unwrap();
    encoder.set_pledged_src_size(Some(content.len() as u64)).unwrap();
    encoder.write_all(content).and_then(|()| encoder.finish()).unwrap().split_off(4)
}

/// A frame of `len` zeros in blocks of one repeated byte: 32,768 times smaller than they are.
pub fn zstd_zeros(len: u64) -> Vec<u8> {
    const BLOCK: u64 = 128 << 10;
    let mut frame = vec![0, 7 << 3];
    for start in (0..len).step_by(BLOCK as usize) {
        let header = BLOCK.min(len - start) << 3 | 1 << 1 | u64::from(start + BLOCK >= len);
        frame.extend(&header.to_le_bytes()[..4]);
    }
    frame
}

pub fn bsdiff(size: u64, controls: &[[u64; 3]], differences: &[u8], extra: &[u8]) -> Vec<u8> {
    let controls: Vec<u8> = controls.as_flattened().iter().flat_map(|number| number.to_le_bytes()).collect();
    let [controls, differences, extra] = [&controls, differences, extra].map(|section| {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
        encoder.write_all(section).and_then(|()| encoder.finish()).unwrap()
    });
    let lengths = [controls.len() as u64, differences.len() as u64, size].map(u64::to_le_bytes).concat();
    [&b"BSDIFF40"[..], &lengths, &controls, &differences, &extra].concat()
}

/// Lengths, sources, gaps and amounts as the numbers that are stored, then the literals; all plain.
pub fn pieces(numbers: [&[u64]; 4], literals: &[u8]) -> Vec<u8> {
    let streams = numbers.map(varints).into_iter().chain([literals.to_vec()]);
    let plain = |stream: Vec<u8>| {
        if stream.is_empty() { vec![0] } else { [varints(&[stream.len() as u64, 0]), stream].concat() }
    };
    streams.flat_map(plain).collect()
}

#[derive(Clone, Default)]
pub struct Item {
    pub name: Vec<u8>,
    pub kind: u8,
    pub mode: u64,
    pub nanos: u64,
    pub links: u64,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub target: Vec<u8>,
    pub object: u64,
}

/// A row of an object page.
#[derive(Clone, Default)]
pub struct Row {
    pub id: [u8; 32],
    pub size: u64,
    pub form: u64,
    /// With `EXTERNAL` if the chain starts with such a base.
    pub encoding: u8,
    pub depth: u64,
    /// Of the record, or of the chunk list.
    pub offset: u64,
    pub len: u64,
    pub reach: u64,
    pub hint: Vec<u8>,
}

impl Row {
    /// A row that is yet to be told where its content lies.
    pub fn of(content: &[u8]) -> Self {
        Self { id: *ObjectId::of(content).as_bytes(), size: content.len() as u64, ..Self::default() }
    }

    fn bytes(&self) -> Vec<u8> {
        let place = [self.depth << 4 | u64::from(self.encoding), self.offset, self.len, self.reach];
        let rest = match self.form {
            0 => varints(&place[..if self.depth == 0 { 3 } else { 4 }]),
            1 => varints(&place[1..3]),
            2 => Vec::new(),
            _ => counted(&self.hint),
        };
        [&self.id[..], &varints(&[self.size << 2 | self.form]), &rest].concat()
    }
}

/// What a pack holds.
#[derive(Clone, Default)]
pub struct Forge {
    pub items: Vec<Item>,
    pub rows: Vec<Row>,
    pub lists: Vec<u8>,
    pub data: Vec<u8>,
    pub features: u32,
    /// Entries in a page, if not 1024.
    pub page_len: Option<usize>,
    /// Of both tables.
    pub exponent: u8,
    pub compress_pages: bool,
}

impl Forge {
    /// Appends an entry, which the caller may then change.
    pub fn item(&mut self, name: impl AsRef<[u8]>, kind: u8) -> &mut Item {
        let (mode, links) = if kind == DIRECTORY { (0o755, 2) } else { (0o644, 1) };
        self.items.push(Item { name: name.as_ref().to_vec(), kind, mode, links, ..Item::default() });
        self.items.last_mut().unwrap()
    }

    pub fn file(&mut self, name: impl AsRef<[u8]>, object: usize) -> &mut Item {
        let item = self.item(name, FILE);
        item.object = object as u64;
        item
    }

    /// A symlink, or a hard link with object 0.
    pub fn link(&mut self, name: impl AsRef<[u8]>, kind: u8, target: impl AsRef<[u8]>) -> &mut Item {
        let item = self.item(name, kind);
        item.target = target.as_ref().to_vec();
        item
    }

    /// Appends a row, and returns its object's number.
    pub fn row(&mut self, row: Row) -> usize {
        self.rows.push(row);
        self.rows.len() - 1
    }

    /// Appends a record that is ready made, and its row.
    pub fn append(&mut self, row: Row, record: &[u8]) -> usize {
        let offset = self.data.len() as u64;
        self.data.extend(record);
        self.row(Row { offset, len: record.len() as u64, ..row })
    }

    /// Appends a record and its row. `base` is an object's number.
    pub fn store(&mut self, mut row: Row, encoding: u8, base: Option<usize>, payload: &[u8]) -> usize {
        let mut field = Vec::new();
        row.encoding = encoding;
        if let Some(base) = base.map(|base| &self.rows[base]) {
            let distance = self.data.len() as u64 - base.offset;
            (row.depth, row.reach, field) = (base.depth + 1, base.reach + distance, varints(&[distance]));
            row.encoding |= base.encoding & EXTERNAL;
        }
        let record = record(encoding, row.size, &field, payload);
        self.append(row, &record)
    }

    pub fn raw(&mut self, content: &[u8]) -> usize {
        self.store(Row::of(content), RAW, None, content)
    }

    /// Appends a chunk list of these rows, and the file's own row.
    pub fn chunked(&mut self, row: Row, chunks: &[Row]) -> usize {
        let offset = self.lists.len() as u64;
        let list = with_crc(&offset.to_le_bytes(), &chunks.iter().flat_map(Row::bytes).collect::<Vec<_>>());
        self.lists.extend(&list);
        self.row(Row { form: 1, offset, len: list.len() as u64, ..row })
    }

    fn entry_page(&self, first: usize, items: &[Item]) -> Vec<u8> {
        let [mut names, mut fields, mut mtimes, mut objects] = <[Vec<u8>; 4]>::default();
        let (mut name, mut nanos, mut repeated) = (&[][..], 0, 0);
        let signed = |from: u64, to: u64| if to >= from { (to - from) * 2 } else { (from - to) * 2 - 1 };
        for item in items {
            let shared = name.iter().zip(&item.name).take_while(|(a, b)| a == b).count();
            names.extend([&varints(&[(name.len() - shared) as u64]), &item.name[shared..], &[0]].concat());
            // Every field but the owner is spelled out.
            fields.push(item.kind | 0b111_0100);
            fields.extend(varints(&[item.mode, item.links, item.xattrs.len() as u64]));
            item.xattrs.iter().for_each(|(name, value)| fields.extend([counted(name), counted(value)].concat()));
            mtimes.extend(varints(&[0, signed(nanos, item.nanos)]));
            if matches!(item.kind, SYMLINK | HARD_LINK) {
                fields.extend(counted(&item.target));
            }
            if matches!(item.kind, FILE | HARD_LINK) {
                objects.extend(varints(&[signed(std::mem::replace(&mut repeated, item.object), item.object) + 1]));
            }
            (name, nanos) = (&item.name, item.nanos);
        }
        let columns = [names, fields, mtimes, objects];
        let lengths = columns.each_ref().map(|column| column.len() as u64);
        let rest = if self.compress_pages { zstd_frame(&[], &columns.concat()) } else { columns.concat() };
        [varints(&[first as u64, items.len() as u64, 0]), varints(&lengths), rest].concat()
    }

    /// The bodies of a table's chains, from the hash and fingerprint of each key. Links keep 32 bits.
    fn chains(&self, keys: impl Iterator<Item = (u32, u64)>, page_len: usize, page_count: usize) -> Vec<Vec<u8>> {
        let mut buckets = vec![Vec::new(); 1 << self.exponent];
        for (number, (hash, fingerprint)) in keys.enumerate() {
            let bucket = hash.unbounded_shr(32 - u32::from(self.exponent));
            buckets[bucket as usize].push(((number / page_len) as u64) << 32 | fingerprint >> 32);
        }
        let width = 32 + page_count.next_power_of_two().ilog2();
        let chain = |mut links: Vec<u64>| {
            links.sort();
            let bits: Vec<u8> =
                links.iter().flat_map(|link| (0..width).map(move |at| (link >> at & 1) as u8)).collect();
            let bytes = bits.chunks(8).map(|bits| bits.iter().rfold(0, |byte, bit| byte << 1 | bit));
            varints(&[links.len() as u64, 32]).into_iter().chain(bytes).collect()
        };
        buckets.into_iter().map(chain).collect()
    }

    pub fn blocks(&self) -> Blocks {
        let page_len = self.page_len.unwrap_or(1024);
        let pages = self.items.chunks(page_len).enumerate();
        let entry_pages: Vec<_> = pages.map(|(number, items)| self.entry_page(number * page_len, items)).collect();
        let object_pages: Vec<Vec<u8>> =
            self.rows.chunks(64).map(|rows| rows.iter().flat_map(Row::bytes).collect()).collect();
        let head = |id: &[u8; 32]| u64::from_be_bytes(*id.first_chunk().unwrap());
        let names =
            self.items.iter().map(|item| (crc32fast::hash(&item.name), head(ObjectId::of(&item.name).as_bytes())));
        let ids = self.rows.iter().map(|row| ((head(&row.id) >> 32) as u32, head(&row.id) << self.exponent));
        let (name_chains, id_chains) =
            (self.chains(names, page_len, entry_pages.len()), self.chains(ids, 64, object_pages.len()));
        let (entries, objects) = (self.items.len() as u64, self.rows.len() as u64);
        let regions = vec![(9, self.lists.clone()), (10, self.data.clone())];
        let rest = Layout {
            version: 1,
            features: self.features,
            entries,
            objects,
            exponent: self.exponent,
            regions,
            data_len: None,
        };
        Blocks { name_chains, entry_pages, id_chains, object_pages, rest }
    }

    pub fn layout(&self) -> Layout {
        self.blocks().layout()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.layout().bytes()
    }
}

/// The bodies of a pack's blocks, before they get their checksums.
pub struct Blocks {
    pub name_chains: Vec<Vec<u8>>,
    pub entry_pages: Vec<Vec<u8>>,
    pub id_chains: Vec<Vec<u8>>,
    pub object_pages: Vec<Vec<u8>>,
    rest: Layout,
}

impl Blocks {
    pub fn layout(self) -> Layout {
        let shelf = |bodies: Vec<Vec<u8>>| {
            let (mut starts, mut blocks) = (vec![0], Vec::new());
            for (number, body) in (0_u64..).zip(bodies) {
                blocks.extend(with_crc(&number.to_le_bytes(), &body));
                starts.push(blocks.len() as u64);
            }
            let width = blocks.len().max(1).ilog(256) as usize + 1;
            [starts.iter().flat_map(|start| start.to_le_bytes().into_iter().take(width)).collect(), blocks]
        };
        let shelves =
            [self.name_chains, self.entry_pages, self.id_chains, self.object_pages].into_iter().flat_map(shelf);
        Layout { regions: (1..).zip(shelves).chain(self.rest.regions).collect(), ..self.rest }
    }
}

/// A pack's header fields and regions, before they get the pack's id and the header's checksum.
pub struct Layout {
    pub version: u16,
    pub features: u32,
    pub entries: u64,
    pub objects: u64,
    pub exponent: u8,
    /// Codes and bytes. At first, each is at its code less one.
    pub regions: Vec<(u8, Vec<u8>)>,
    /// What the header says of the data's length, if not the truth.
    pub data_len: Option<u64>,
}

impl Layout {
    pub fn bytes(&self) -> Vec<u8> {
        let index: Vec<u8> =
            self.regions.iter().filter(|(code, _)| *code != 10).flat_map(|(_, bytes)| bytes.clone()).collect();
        let mut header = b"\x89DPK\r\n\x1a\n".to_vec();
        header.extend([self.version, 71 + 9 * self.regions.len() as u16].map(u16::to_le_bytes).concat());
        header.extend(self.features.to_le_bytes());
        header.extend([self.entries, self.objects].map(u64::to_le_bytes).concat());
        header.extend([self.exponent; 2]);
        header.extend(ObjectId::of(&index).as_bytes());
        header.push(self.regions.len() as u8);
        for (code, bytes) in &self.regions {
            header.push(*code);
            header.extend(self.data_len.filter(|_| *code == 10).unwrap_or(bytes.len() as u64).to_le_bytes());
        }
        let mut pack = with_crc(&[], &header);
        self.regions.iter().for_each(|(_, bytes)| pack.extend(bytes));
        pack
    }
}
