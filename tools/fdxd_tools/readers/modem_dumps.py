"""What a modem prints by itself. Layouts change with the firmware, so a dump is named, not read."""

import re

_CODES = "Hlog is 6 - m / 10 dB and QLN is -23 - n / 2 dBm/Hz for the codes m and n"
_DUMPS = (  # the surest signs first
    (
        r"\bnReturn=|\bnGroupSize=|\bnDeltDataType=|dsl_cpe_(pipe|control)|\bg997d(hlog|qln|snr)g\b",
        "the output of a Lantiq modem's dsl_cpe_pipe",
        f"take g997dhlogg and g997dqlng for each direction; {_CODES}, and tone = index x nGroupSize",
    ),
    (
        r"Tone number[ \t]+(Hlog|QLN|SNR|Hlin|Bit)|\b[ax]dsl(ctl|cmd)\b|\badsl info --|Retrain Reason:",
        "the output of a Broadcom modem's xdslctl",
        "join `xdslctl info --Hlog` and `--QLN` by tone, and split up from down by the bands of `--pbParams`",
    ),
    (
        r"\b(HLOG|QLN)(ps|G|MT)(ds|us)\b|InternetGatewayDevice\.|\bDevice\.DSL\.|urn:dslforum-org",
        "TR-069 parameters",
        "take HLOGpsds, HLOGpsus, QLNpsds and QLNpsus, which list groups of HLOGG and QLNG tones, in tenths "
        f"of a dB or coded ({_CODES})",
    ),
    (
        r"FRITZ!? ?(Box|OS)|\bAVM\b|#### BEGIN SECTION|\b(HLOG|QLN)( [DU]S)? Array\b|ACT_(SNR|BIT)_VALUES",
        "a Fritz!Box's support data or spectrum",
        "take the HLOG and QLN arrays of the support data, where one value may stand for a group of tones",
    ),
    (
        r"DrayTek|\bVigor|\b[av]dsl (showbins|status)|\bBin[ \t]+SNR[ \t]+Gain\b|ATU-R Info",
        "the output of a DrayTek modem",
        "the SNR and bits of `showbins` are not enough, so export Hlog and QLN",
    ),
    (
        r"(?<![a-z])(hlog|qln)",
        "a modem's report in a layout of its own",
        "if it is a table, name its columns, as --name tone=Index --name hlog_down=Hlog",
    ),
)


def refusal(text: str) -> str:
    """For a text with no header that we know."""
    for signs, what, advice in _DUMPS:
        if re.search(signs, text, re.IGNORECASE):
            return (
                f"this seems to be {what}, and no CSV header has the columns tone and hlog_up or hlog_down. "
                "Give a CSV file with the columns tone, hlog_up, hlog_down (dB), qln_up and qln_down "
                f"(dBm/Hz): {advice}"
            )
    return (
        "not a MATLAB, .npz or Touchstone file, and no CSV header has the columns tone and hlog_up or "
        "hlog_down (--name maps others)"
    )
