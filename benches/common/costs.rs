//! The table of what each block costs, from what `TAPEFLOW_COSTS` prints.

use crate::common::spread;

/// Each block's serial and parallel nanoseconds a cell, in each run.
#[derive(Default)]
pub struct Costs(Vec<(String, [Vec<f64>; 2])>);

impl Costs {
    pub fn add(&mut self, printed: &str, cells: usize) {
        for line in printed.lines() {
            let [block, serial, parallel] = line.split_whitespace().collect::<Vec<_>>()[..] else { continue };
            let (Ok(serial), Ok(parallel)) = (serial.parse::<f64>(), parallel.parse::<f64>()) else {
                continue;
            };
            let index = self.0.iter().position(|(name, _)| name == block).unwrap_or(self.0.len());
            self.0.resize_with(self.0.len().max(index + 1), || (block.into(), Default::default()));
            for (runs, milliseconds) in self.0[index].1.iter_mut().zip([serial, parallel]) {
                runs.push(1e6 * milliseconds / cells as f64);
            }
        }
    }

    pub fn print(&self, title: &str) {
        let medians =
            || self.0.iter().map(|(block, runs)| (block, runs.each_ref().map(|runs| spread(runs)[1])));
        let total: f64 = medians().map(|(_, [serial, parallel])| serial + parallel).sum();
        let serial: f64 = medians().map(|(_, [serial, _])| serial).sum();
        let slowest = medians().map(|(_, [serial, _])| serial).fold(0.0, f64::max);
        println!("\n{:30}{:>8}{:>10}", format!("{title}, ns a cell"), "serial", "parallel");
        for (block, costs) in medians().filter(|(_, [serial, parallel])| serial + parallel >= 0.005) {
            let [serial, parallel] =
                costs.map(|cost| if cost < 0.005 { String::new() } else { format!("{cost:.2}") });
            println!("{}", format!("{block:30}{serial:>8}{parallel:>10}").trim_end());
        }
        println!("{:30}{serial:8.2}{:10.2}", "all", total - serial);
        println!(
            "{:.0} % is serial, and the slowest serial block allows {:.1} times one thread",
            100.0 * serial / total,
            total / slowest
        );
    }
}
