//! From records and marks to data blocks (12.1 to 12.4.1).

use anyhow::{Result, ensure};

use super::block::{Type, cf1};
use super::field::{LARGEST_COUNT, OpenField, Page, PageType};
use super::tables::Counted;
use super::*;
use crate::packet::Packet;
use crate::records::{Kind, Record};
use crate::runtime::Serial;

/// Fills data fields with pages, and gives each its first control field. A bad record gets a wrong CRC.
#[derive(Clone)]
pub struct SdltPack {
    tables: Tables,
    compression: u8,
    page_count: ByteCount,
    record_count: ByteCount,
    field: OpenField,
    /// The open block, for its first control field.
    block: DataBlock,
    counts: Counts,
    given: u64,
}

/// What the first control field counts.
#[derive(Clone, Default)]
struct Counts {
    objects: u32,
    tape_marks: u32,
    set_marks: u32,
    /// The blocks in a row that have had a tape mark, and how often that has come to two.
    run: u32,
    runs: u32,
}

impl SdltPack {
    /// With a `compression` algorithm other than 0, the records are flagged as compressed by it. They are not changed.
    pub fn new(tables: Tables, compression: u8) -> Self {
        let field = OpenField::default();
        let block = DataBlock::new(Type::Data);
        SdltPack {
            tables,
            compression,
            page_count: ByteCount::Whole,
            record_count: ByteCount::Data,
            field,
            block,
            counts: Counts::default(),
            given: 0,
        }
    }

    /// Sets what the Page Byte Count and the Record Byte Count take in. Otherwise that is the whole, and the data.
    pub fn with_byte_counts(self, page_count: ByteCount, record_count: ByteCount) -> Self {
        SdltPack { page_count, record_count, ..self }
    }

    fn close(&mut self, out: &mut Vec<Packet<DataBlock>>) {
        if !self.field.is_empty() {
            self.block.bytes[..FIELD_BYTES].copy_from_slice(&std::mem::take(&mut self.field).close());
            out.push(Packet::numbered(self.given, self.block.clone()));
            self.given += 1;
        }
    }

    /// Adds the page that is in this `block` of its record.
    fn add(&mut self, page: Page, block: u32, out: &mut Vec<Packet<DataBlock>>) {
        let is_mark = page.kind == PageType::TapeMark;
        self.counts.run += u32::from(is_mark);
        self.counts.runs += u32::from(is_mark && self.counts.run == 2);
        if self.field.is_empty() || (page.is_object() && self.tables.object_number == Counted::Last) {
            self.block = DataBlock::new(Type::Data).with(&[
                (cf1::BLOCK_OR_MARK_OFFSET, if is_mark { self.counts.run } else { block }),
                (cf1::MARK_RUNS, self.counts.runs),
                (cf1::IS_BLOCK_NUMBER, u32::from(page.kind == PageType::Data)),
                (cf1::SET_MARKS, self.counts.set_marks),
                (cf1::COMPRESSION, self.compression.into()),
                (cf1::TAPE_MARKS, self.counts.tape_marks),
                (cf1::OBJECT, self.counts.objects + 1),
            ]);
        }
        self.field.add(page);
        if self.field.room().is_none() {
            self.counts.run *= u32::from(is_mark);
            self.close(out);
        }
    }

    fn add_record(&mut self, record: &Record, out: &mut Vec<Packet<DataBlock>>) -> Result<()> {
        let mut bytes = record.data.clone();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        let crc = self.tables.record_crc.of(&bytes);
        bytes.extend(crc.map(|byte| if record.damage.is_some() { !byte } else { byte }));
        let mut rest = &bytes[..];
        let record_bytes = self.record_count.of(0..bytes.len(), record.data.len()) as u32;
        ensure!(
            record_bytes <= LARGEST_COUNT,
            "a record counts {record_bytes} bytes, and the most is {LARGEST_COUNT}"
        );
        let mut start = 0;
        let mut block = 1;
        while !rest.is_empty()
            && let Some(bytes) = rest.split_off(..rest.len().min(self.field.room().unwrap_or(0)))
        {
            let page = Page {
                kind: PageType::Data,
                is_compressed: self.compression > 0,
                came_before: block > 1,
                goes_on: !rest.is_empty(),
                bytes,
                page_bytes: self.page_count.of(start..start + bytes.len(), record.data.len()) as u32,
                record_bytes,
            };
            self.add(page, block, out);
            start += bytes.len();
            block += 1;
        }
        Ok(())
    }
}

impl Serial for SdltPack {
    type In = Packet<Record>;
    type Out = Packet<DataBlock>;

    fn feed(&mut self, records: &[Packet<Record>], out: &mut Vec<Packet<DataBlock>>) -> Result<()> {
        for Packet { payload: record, .. } in records {
            match record.kind {
                Kind::Block if !record.data.is_empty() => self.add_record(record, out)?,
                Kind::Mark => self.add(Page::empty(PageType::TapeMark), 0, out),
                Kind::SetMark => self.add(Page::empty(PageType::SetMark), 0, out),
                _ => continue,
            }
            self.counts.objects += u32::from(record.kind != Kind::SetMark);
            self.counts.tape_marks += u32::from(record.kind == Kind::Mark);
            self.counts.set_marks += u32::from(record.kind == Kind::SetMark);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<DataBlock>>) -> Result<()> {
        self.close(out);
        Ok(())
    }
}
