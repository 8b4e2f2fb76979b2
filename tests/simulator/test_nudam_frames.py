"""The two NuDAM manuals' commands get the manuals' replies. `-` stands for no reply."""

import contextlib

import pytest
from support.raw_master import playing, until


@contextlib.contextmanager
def module(model, unit=0x0A, **settings):
    with playing("nudam", model=model, unit=unit, **settings) as (_, device, master):

        def talk(script):
            words = script.split()
            for command, reply in zip(words[::2], words[1::2], strict=True):
                master.send(command.encode() + b"\r")
                if reply != "-":
                    assert (command, master.line(b"\r").decode()) == (command, reply)

        talk.master = master
        yield device, talk


def put(device, prefix, values):
    for n, value in enumerate(values):
        device[f"{prefix}{n}"] = value


def bits(word, count):
    return [bool(word >> n & 1) for n in range(count)]


def high(device, prefix):
    return [int(name[2:]) for name, on in device.values.items() if name[:2] == prefix and on]


@pytest.mark.parametrize(
    ("model", "unit", "script"),
    [
        ("KM6050", 1, "$012 !01400600  %010A400600 !01  $012 -  $0AK !0A6050"),
        ("KM6050", 1, "%0101400640 !01  $012 -  $012B8 -  $012B7 !01400640B0"),
        ("KM6052", 1, "%0101400640 !01  $012B7 !01400642B2  %010140060011 !0182  $01K !016052"),
        ("KM6050", 10, "$0A5 !0A1  $0A5 !0A0  $0AD00C8 !00C8  $0AD !00C8"),
        ("KM6050", 10, "~0A0 !0A00$#%@~*  ~0A10A#%@~* !0A  $0AK -  A0AK !0A6050"),
        ("KM6050", 10, "~0A211203 !0A  ~0A3 !0A11203  ~0A0 !0A04$#%@~*"),
        ("KM6056", 10, "~0A21121C1C !0A  ~0A3 !0A1121C1C  ~0A211203 ?0A  #0A0003 ?0A"),
        ("KM6050", 10, "~0ACP02 !0A  ~0ACR !0A02  ~0ACP04 ?0A"),
        ("KM6060", 10, "#0A0010 ?0A  #0A1401 ?0A  #0AA ?0A  $0AZZ -  $0A2 !0A400601"),
        ("KM6063", 10, "$0A4 ?0A  #0A00C3 >  $0A6 !C30000"),
        ("KM6054", 10, "$0A41555 !0A  $0A4 !0A1555  $0A2 !0A020600  $0A5 ?0A"),
        ("KM6054", 10, f"$0AR{'00C8' * 13}012C !0A  $0A8 !0A{'00C8' * 13}012C"),
        ("KM6054", 10, f"$0AR{'0063' * 14} ?0A  $0A548 !0A  $0A6 !0A0048"),
        ("KM6015", 1, "%010A060600 !01  $0AK !0A6015  $0ARS !0A  $0A548 !0A  $0A6 !0A48"),
        ("KM6015", 1, "%0101060640 !01  $012B7 !01060640B2  %010106060013 !0182  $012 !01060600"),
        ("KM6015", 1, "%01010E0600 ?01  %0101060A00 ?01  #018 ?01"),
        ("KM6014", 1, "$012 !01020600  $016 !013FFF"),
        ("KM6412", 1, "$012 !01010605"),
        ("KM6412", 10, "$0AO00203 !0A  $0AO10101 !0A  $0A307 !0A  $0A312 !0A  $0A322 !0A"
         "  $0A332 !0A  $0A4 !0A020301010000000000000000000000007222"),
        ("KM6412", 10, "$0ACD1002 !0A  $0A7 !0A1002  $0A308 ?0A"),
        ("km6013", 1, "$01K !016413  $01C003DD !01"),
        ("KM6419", 10, "$0AO0FFFD !0A  $0AO10001 !0A  $0AO2000C !0A"
         "  #0AO >-0000.3+0000.1+0001.2+0000.0"),
        ("KM6419", 10, "$0AC003CF !0A  $0AC103FF !0A  #0AC >+0.975+1.023+1.000+1.000"),
        ("KM6419", 10, "$0A4KKJT !0A  $0A4 !0AKKJT  $0A4KKJX ?0A"),
        ("KM6011", 10, "#0A0003 >  #0A1201 >  $0A6 !070000  ~0A211203 !0A  ~0A3 !0A11203"),
    ],
)  # fmt: skip
def test_settings_answer_as_in_the_manual(model, unit, script):
    with module(model, unit) as (_, talk):
        talk(script)


@pytest.mark.parametrize(
    ("model", "inputs", "script"),
    [
        ("KM6050", bits(0x03, 7), "#0A0032 >  $0A6 !320300"),
        ("KM6052", bits(0xC1, 8), "$0A6 !C10000"),
        ("KM6053", bits(0x3FFC, 16), "$0A6 !3FFC00"),
        ("KM6060", bits(0x09, 4), "#0A0009 >  $0A6 !090900"),
        ("KM6070", bits(0x09, 4), "#0A0009 >  ~0ACP01 !0A  $0A6 !090600"),
        ("KM6050", bits(0x52, 7), "#0A0006 >  #** -  $0A4 !1065200  $0A4 !0065200"),
        ("KM6011", bits(0x03, 4), "#0A0006 >  #** -  $0A4 !1060300"),
        ("KM6054", bits(0x0303, 14), "#0AG !0A0303"),
    ],
)
def test_digital_inputs_answer_as_in_the_manual(model, inputs, script):
    with module(model) as (device, talk):
        put(device, "di", inputs)
        talk(script)


@pytest.mark.parametrize(
    ("model", "script", "on"),
    [
        ("KM6050", "#0A0003 >  #0A1201 >", [0, 1, 2]),
        ("KM6073", "#0A00C3 >  #0A1000 >", [1, 6, 7]),
        ("KM6056", "#0AT0303 >", [0, 1, 8, 9]),
        ("KM6056", "#0A0L80 >  #0A0H03 >  #0AH31 >  $0A6 !0B8000", [7, 8, 9, 11]),
        ("KM6060", "~0ACP02 !0A  #0A0001 >", [1, 2, 3]),
    ],
)
def test_outputs_reach_the_terminals(model, script, on):
    with module(model) as (device, talk):
        talk(script)
        assert high(device, "do") == on


@pytest.mark.parametrize(
    ("model", "values", "script"),
    [
        ("KM6015", [19.998], "%0A0A060600 !0A  #0A0 >+19.998"),
        ("KM6015", [0.024, 0], "%0A0A040600 !0A  $0A503 !0A  #0AA >+024.00-000.00"),
        ("KM6015", [-7, 7], "%0A0A090600 !0A  $0A503 !0A  #0AX >0A-5.0000+5.0000"),
        ("KM6014", [0] * 10 + [19.998], "%0A0A060600 !0A  #0A0A >+19.998"),
        ("KM6413", [24, 0, "open", 700], "#0AA >+024.00-000.00+999.90-999.90"),
        ("KM6412", [23.5, "open", "short"], "$0A507 !0A  #0AA >+23.5-55.5+99.9  #0A3 ?0A"),
        ("KM6419", [21.4, "open", "short"], "#0A0 >+0021.4  #0A1 >+3276.7  #0A2 >-3276.8"),
        ("KM6419", [21.4] * 4, f"#0Ax >0A{'+0021.4' * 4}{'-0001.6' * 4}{'+0023.0' * 5}"),
        ("KM6054", [4.82, 0], "$0A503 !0A  #0A01 >+00.00  #0AX >0A+04.82+00.00"),
        ("KM6054", [4.82] + [0] * 13, "$0A503 !0A  #0Aa >0A0001+04.82+00.00"),
    ],
)
def test_readings_answer_as_in_the_manual(model, values, script):
    with module(model) as (device, talk):
        put(device, "ai", values)
        talk(script)


def test_the_km6011_interleaves_temperature_and_humidity():
    with module("KM6011") as (device, talk):
        put(device, "temp", [24.5, -3.2, 0, 0])
        put(device, "humidity", [32.6, 33.5, 0, 0])
        talk("#0AA >+024.5+032.6-003.2+033.5" + "+000.0" * 4)


def test_old_firmware_lacks_the_addressed_read():
    with module("KM6015") as (device, talk):
        device["firmware"] = "A3.02"
        talk("$0AF !0AA3.02  #0AX ?0A")


def test_the_latch_holds_while_the_inputs_move():
    with module("KM6052") as (device, talk):
        device["di0"] = True
        talk("#** -  $0AK !0A6052")
        device["di0"] = False
        talk("$0A4 !1010000  $0A6 !000000")


def test_a_module_with_checksums_hears_only_broadcasts_that_have_one():
    with module("KM6052", 1, checksum=True) as (_, talk):
        talk("#** -  $014B9 !000000071  #**77 -  $014B9 !100000072")


def test_the_site_gives_the_leading_codes():
    with module("KM6052", leading_codes="AB%@~*") as (_, talk):
        talk("$0AK -  B** -  A0A4 !1000000")


def test_only_host_ok_feeds_the_watchdog():
    with module("KM6063") as (device, talk):
        talk("#0A00F0 >  ~0A210103 !0A")

        def polled_and_tripped():
            talk("$0AK !0A6063")
            return device.watchdog_trips

        until(polled_and_tripped)
        talk("$0A6 !030000  ~0A0 !0A0C$#%@~*  ~** -")
        until(lambda: device.watchdog_trips == 2)


def test_a_power_cycle_raises_the_reset_flag_and_drops_the_outputs():
    with module("KM6063") as (device, talk):
        talk("$0A5 !0A1  #0A00F0 >")
        device.power_off()
        device.power_on()
        talk("$0A5 !0A1  $0A6 !000000  ~0A0 !0A02$#%@~*  ~0A0 !0A00$#%@~*")


def test_a_new_baud_rate_acts_after_the_reply():
    with module("KM6050") as (device, talk):
        talk("%0A0A400900 !0A")
        assert device["baud"] == 115200
        talk.master.handle.baudrate = 115200
        talk("$0A2 !0A400900")
