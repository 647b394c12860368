// A SoapySDR device for the tests and the benchmark. It replays a file of 16-bit samples, and writes what it is sent.
//
// Its arguments, beside driver=replay:
//   file=PATH          the samples to give, as frames of the channels that are read, or the file to write
//   complex=1          the file holds pairs, and only complex formats are offered
//   float=1            only floats are offered
//   paced=SECONDS      gives samples at the sample rate, and overflows if they wait for longer than this
//   repeat=1           starts the file again at its end. Otherwise it times out there
//   overflows=N:M/...  loses M samples at sample N
//   timeouts=N         every Nth read times out
//   unplug=N           fails from sample N on
//   underflow=N        runs dry after N samples were sent
//   clock=0            gives no time stamps
//   bytes=N            has buffers of N samples, and stamps each as if its bytes were samples, as SoapyRTLSDR 0.3.3 does
//   scale=N            its integers reach only N, as a Pluto's do
//   steps=DB           its gain, from -10 to 40 dB, has such steps
//   silent=1           does not report its overflows
//   eager=N            flags an underflow as it starts, as a HackRF does, and more unless N samples come at once
//   log=PATH           gets each setting, and the system's time at the first sample

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <fstream>
#include <map>
#include <sstream>
#include <stdexcept>
#include <thread>
#include <utility>

namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

class Replay : public SoapySDR::Device {
  public:
    explicit Replay(const SoapySDR::Kwargs &given) : args(given), width(number("complex", 0) ? 2 : 1) {
        std::istringstream list(args["overflows"]);
        long long at, lost;
        for (char mark; list >> at >> mark >> lost; list >> mark) overflows[at] = lost;
        log.open(args["log"]);
    }

    size_t getNumChannels(int) const override { return 2; }
    std::vector<std::string> listAntennas(int, size_t) const override { return {"A", "B"}; }
    void setAntenna(int, size_t, const std::string &name) override { log << "antenna " << name << std::endl; }
    SoapySDR::Range getGainRange(int, size_t) const override { return {-10, 40}; }
    double getGain(int, size_t) const override { return gain; }
    void setSampleRate(int, size_t, double wanted) override { rate = std::min(wanted, 100e6); }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double hertz, const SoapySDR::Kwargs &) override { frequency = hertz; }
    double getFrequency(int, size_t) const override { return frequency; }

    void setGain(int, size_t, double wanted) override {
        gain = std::round(wanted / number("steps", 0.5)) * number("steps", 0.5);
        log << "gain " << gain << std::endl;
    }

    std::string getNativeStreamFormat(int, size_t, double &scale) const override {
        scale = number("scale", 32768);
        return width == 2 ? SOAPY_SDR_CS16 : SOAPY_SDR_S16;
    }

    std::vector<std::string> getStreamFormats(int, size_t) const override {
        return {std::string(width == 2 ? "C" : "") + (number("float", 0) ? "F32" : "S16")};
    }

    SoapySDR::Stream *setupStream(int way, const std::string &, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &) override {
        lanes = channels.size();
        log << "channel " << channels.at(0) << std::endl;
        if (way == SOAPY_SDR_TX) {
            sent.open(args["file"], std::ios::binary);
        } else {
            std::ifstream file(args["file"], std::ios::binary | std::ios::ate);
            if (!file) throw std::runtime_error("there is no such file");
            values.resize(file.tellg() / 2);
            file.seekg(0).read(reinterpret_cast<char *>(values.data()), values.size() * 2);
            const int divisor = 32768 / number("scale", 32768);
            for (int16_t &value : values) value /= divisor;
        }
        return reinterpret_cast<SoapySDR::Stream *>(this);
    }

    int activateStream(SoapySDR::Stream *, int, long long, size_t) override {
        began = Clock::now();
        is_dry = number("eager", 0);
        log << "began " << std::fixed << Seconds(std::chrono::system_clock::now().time_since_epoch()).count() << std::endl;
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &time_ns,
                   long timeout_us) override {
        const long long length = values.size() / width / lanes, every = number("timeouts", 0);
        if (position >= number("unplug", INFINITY)) return SOAPY_SDR_STREAM_ERROR;
        if (every && ++reads % every == 0) return SOAPY_SDR_TIMEOUT;
        if (position >= length && !number("repeat", 0)) {
            std::this_thread::sleep_for(std::chrono::microseconds(timeout_us));
            return SOAPY_SDR_TIMEOUT;
        }
        const auto next = overflows.lower_bound(position);
        if (next != overflows.end() && next->first == position) {
            position += next->second;
            return number("silent", 0) ? SOAPY_SDR_TIMEOUT : SOAPY_SDR_OVERFLOW;
        }
        long long count = std::min<long long>(wanted, length - position % length);
        if (next != overflows.end()) count = std::min(count, next->first - position);
        const long long buffer = number("bytes", 0);
        if (buffer) count = std::min(count, buffer - position % buffer);
        if (const double room = number("paced", 0)) {
            const double now = Seconds(Clock::now() - began).count();
            if (now - position / rate > room) {
                position = now * rate;
                return SOAPY_SDR_OVERFLOW;
            }
            std::this_thread::sleep_for(Seconds((position + count) / rate - now));
        }
        const int16_t *const frames = values.data() + position % length * width * lanes;
        const bool is_float = number("float", 0);
        if (lanes == 1 && !is_float) {
            std::copy_n(frames, count * width, static_cast<int16_t *>(buffers[0]));
        } else {
            for (long long n = 0; n < count * width * lanes; n++) {
                const long long lane = n / width % lanes, place = n / width / lanes * width + n % width;
                if (is_float) static_cast<float *>(buffers[lane])[place] = frames[n] / 32768.0f;
                else static_cast<int16_t *>(buffers[lane])[place] = frames[n];
            }
        }
        const long long ticks = position + (buffer ? position / buffer * buffer : 0);
        if (number("clock", 1)) flags = SOAPY_SDR_HAS_TIME, time_ns = std::llround(ticks * 1e9 / rate);
        position += count;
        return count;
    }

    // It takes less than it is offered, as real devices do.
    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t offered, int &, long long, long) override {
        const size_t count = std::min<size_t>(offered, 10007);
        const int multiplier = 32768 / number("scale", 32768);
        if (position == 0) is_starved = offered < number("eager", 0);
        for (size_t n = 0; n < count; n++) {
            const int16_t value = number("float", 0) ? static_cast<const float *>(buffers[0])[n * width] * 32768
                                                     : static_cast<const int16_t *>(buffers[0])[n * width] * multiplier;
            sent.write(reinterpret_cast<const char *>(&value), 2);
        }
        sent.flush();
        position += count;
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        if (std::exchange(is_dry, is_starved)) return SOAPY_SDR_UNDERFLOW;
        return position >= number("underflow", INFINITY) ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_TIMEOUT;
    }

  private:
    double number(const char *name, double otherwise) const {
        const auto found = args.find(name);
        return found == args.end() ? otherwise : std::stod(found->second);
    }

    SoapySDR::Kwargs args;
    const int width;
    std::map<long long, long long> overflows;
    std::vector<int16_t> values;
    std::ofstream log, sent;
    double rate = 40e6, frequency = 0, gain = 0;
    bool is_dry = false, is_starved = false;
    long long lanes = 1, position = 0, reads = 0;
    Clock::time_point began;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    SoapySDR::Kwargs found = args;
    found["label"] = "A file, replayed";
    return {found};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Replay(args); }

const SoapySDR::Registry registration("replay", &find, &make, SOAPY_SDR_ABI_VERSION);

} // namespace
