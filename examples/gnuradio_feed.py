"""A GNU Radio flowgraph that feeds tapeflow through a pipe, while it runs.

    python3 examples/gnuradio_feed.py CAPTURE.s8 OUTPUT [OPTIONS OF PLAY]

It needs the Python that GNU Radio was built for, and `tapeflow` on the path. The file stands for a digitizer: put any
source of floats in its place. In GNU Radio Companion, the last block is a File Descriptor Sink.
"""

import os
import subprocess
import sys

from gnuradio import blocks, filter, gr

SAMPLE_RATE = 40e6


def main() -> int:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    capture, output, *options = sys.argv[1:]
    source = blocks.file_source(gr.sizeof_char, capture)
    floats = blocks.char_to_float(1, 128)
    low_pass = filter.fir_filter_fff(1, filter.firdes.low_pass(1, SAMPLE_RATE, 0.4 * SAMPLE_RATE, 0.1 * SAMPLE_RATE))
    shorts = blocks.float_to_short(1, 16384)

    command = ["tapeflow", "play", "-", "--sample-type", "s16", "--rate", str(SAMPLE_RATE), "-o", output, *options]
    samples, feed = os.pipe()
    player = subprocess.Popen(command, stdin=samples)
    os.close(samples)
    graph = gr.top_block()
    graph.connect(source, floats, low_pass, shorts, blocks.file_descriptor_sink(gr.sizeof_short, feed))
    graph.run()
    # The sink closes the pipe when it goes, and only that tells tapeflow that the capture has ended.
    graph.disconnect_all()
    del graph
    return player.wait()


if __name__ == "__main__":
    sys.exit(main())
