"""One swap's CVA beside that of ORE, the Open Source Risk Engine, in Hull and White's model.

rsjax's error is the bound that it states, and ORE's is its distance from rsjax. ORE weights each
interval by the exposure at its end, samples, and does not simulate each overnight fixing. Its
paths are the least power of 2 that brings it within 0.3 % on this grid.
"""

import csv
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import rsjax as rs
from benchmarks.report import Rows
from benchmarks.timing import compare

YEARS, NOTIONAL, FIXED_RATE = 20, 1e7, 0.03
RATE, SPEED, VOLATILITY, HAZARD, RECOVERY = 0.03, 0.03, 0.01, 0.02, 0.4
TODAY = date(2025, 9, 15)  # No holiday falls near its anniversaries.
ANNIVERSARIES = [TODAY.replace(year=TODAY.year + year) for year in range(YEARS + 1)]
DATES = [day + timedelta({5: 2, 6: 1}.get(day.weekday(), 0)) for day in ANNIVERSARIES]
DAYS = np.array([(day - TODAY).days for day in DATES])
# The exposure drops at each payment, so payments lie midway between ORE's quarterly dates.
GRID = np.interp(np.arange(0.5, 4 * YEARS) / 4, range(YEARS + 1), DAYS).round()

CONVENTIONS = """<Conventions>
<Zero><Id>zero</Id><TenorBased>true</TenorBased><DayCounter>A365</DayCounter>
  <Compounding>Continuous</Compounding><TenorCalendar>NullCalendar</TenorCalendar></Zero>
<CDS><Id>cds</Id><SettlementDays>0</SettlementDays><Calendar>NullCalendar</Calendar>
  <Frequency>Annual</Frequency><PaymentConvention>U</PaymentConvention><Rule>Forward</Rule>
  <DayCounter>A365</DayCounter><SettlesAccrual>true</SettlesAccrual>
  <PaysAtDefaultTime>true</PaysAtDefaultTime></CDS>
</Conventions>"""
CURVES = """<CurveConfiguration>
<YieldCurves><YieldCurve><CurveId>flat</CurveId><CurveDescription/><Currency>EUR</Currency>
  <DiscountCurve/><Segments><Direct><Type>Zero</Type><Conventions>zero</Conventions><Quotes>
  <Quote>ZERO/RATE/EUR/flat/A365/1Y</Quote><Quote>ZERO/RATE/EUR/flat/A365/50Y</Quote>
  </Quotes></Direct></Segments></YieldCurve></YieldCurves>
<DefaultCurves><DefaultCurve><CurveId>dealer</CurveId><CurveDescription/><Currency>EUR</Currency>
  <Type>HazardRate</Type><DayCounter>A365</DayCounter><Conventions>cds</Conventions>
  <RecoveryRate>RECOVERY_RATE/RATE/dealer/SR/EUR</RecoveryRate>
  <Quotes><Quote>HAZARD_RATE/RATE/dealer/SR/EUR/50Y</Quote></Quotes></DefaultCurve></DefaultCurves>
</CurveConfiguration>"""
QUOTES = f"""{TODAY} ZERO/RATE/EUR/flat/A365/1Y {RATE}
{TODAY} ZERO/RATE/EUR/flat/A365/50Y {RATE}
{TODAY} HAZARD_RATE/RATE/dealer/SR/EUR/50Y {HAZARD}
{TODAY} RECOVERY_RATE/RATE/dealer/SR/EUR {RECOVERY}"""
MARKET = """<TodaysMarket>
<DiscountingCurves id="default">
  <DiscountingCurve currency="EUR">Yield/EUR/flat</DiscountingCurve></DiscountingCurves>
<IndexForwardingCurves id="default">
  <Index name="EUR-ESTER">Yield/EUR/flat</Index></IndexForwardingCurves>
<DefaultCurves id="default">
  <DefaultCurve name="dealer">Default/EUR/dealer</DefaultCurve></DefaultCurves>
</TodaysMarket>"""
NETTING = """<NettingSetDefinitions><NettingSet><NettingSetId>set</NettingSetId>
<ActiveCSAFlag>false</ActiveCSAFlag></NettingSet></NettingSetDefinitions>"""


def portfolio() -> str:
    dates = "".join(f"<Date>{day}</Date>" for day in DATES)
    both = f"""<Currency>EUR</Currency><Notionals><Notional>{NOTIONAL}</Notional></Notionals>
      <PaymentConvention>U</PaymentConvention><ScheduleData><Dates><Calendar>TARGET</Calendar>
      <Tenor>1Y</Tenor><Dates>{dates}</Dates></Dates></ScheduleData>"""
    return f"""<Portfolio><Trade id="swap"><TradeType>Swap</TradeType>
    <Envelope><CounterParty>dealer</CounterParty><NettingSetId>set</NettingSetId></Envelope>
    <SwapData><LegData><LegType>Fixed</LegType><Payer>true</Payer><DayCounter>A365</DayCounter>
      {both}<FixedLegData><Rates><Rate>{FIXED_RATE}</Rate></Rates></FixedLegData></LegData>
    <LegData><LegType>Floating</LegType><Payer>false</Payer><DayCounter>A360</DayCounter>
      {both}<FloatingLegData><Index>EUR-ESTER</Index></FloatingLegData></LegData>
    </SwapData></Trade></Portfolio>"""


def simulation(paths: int) -> str:
    grid = ",".join(f"{day:.0f}D" for day in GRID)
    constant = "<Calibrate>N</Calibrate><ParamType>Constant</ParamType><TimeGrid/>"
    euro = "<Currencies><Currency>EUR</Currency></Currencies>"
    return f"""<Simulation>
    <Parameters><Grid>{grid}</Grid><Calendar>NullCalendar</Calendar><DayCounter>A365</DayCounter>
      <Sequence>SobolBrownianBridge</Sequence><Seed>1</Seed><Samples>{paths}</Samples>
      <DirectionIntegers>JoeKuoD7</DirectionIntegers></Parameters>
    <CrossAssetModel><DomesticCcy>EUR</DomesticCcy>{euro}<Discretization>Exact</Discretization>
      <BootstrapTolerance>1e-4</BootstrapTolerance><InstantaneousCorrelations/>
      <InterestRateModels><LGM ccy="EUR"><CalibrationType>None</CalibrationType>
      <Volatility>{constant}<VolatilityType>HullWhite</VolatilityType>
        <InitialValue>{VOLATILITY}</InitialValue></Volatility>
      <Reversion>{constant}<ReversionType>HullWhite</ReversionType>
        <InitialValue>{SPEED}</InitialValue></Reversion>
      <ParameterTransformation><ShiftHorizon>0</ShiftHorizon><Scaling>1</Scaling>
      </ParameterTransformation></LGM></InterestRateModels></CrossAssetModel>
    <Market><BaseCurrency>EUR</BaseCurrency>{euro}<Indices><Index>EUR-ESTER</Index></Indices>
      <YieldCurves><Configuration><Tenors>1M,6M,1Y,2Y,3Y,5Y,7Y,10Y,12Y,15Y,17Y,20Y</Tenors>
      <Interpolation>LogLinear</Interpolation><Extrapolation>Y</Extrapolation></Configuration>
      </YieldCurves></Market></Simulation>"""


def parameters(values: dict[str, Any]) -> str:
    return "".join(f'<Parameter name="{key}">{value}</Parameter>' for key, value in values.items())


def engine(model: str, name: str, settings: dict[str, Any]) -> str:
    # Fallbacks let ORE build a model that is not calibrated with no swaption quotes.
    return f"""<PricingEngines><Product type="Swap"><Model>{model}</Model><ModelParameters/>
    <Engine>{name}</Engine><EngineParameters>{parameters(settings)}</EngineParameters></Product>
    <GlobalParameters>{parameters({"AllowModelFallbacks": "Y"})}</GlobalParameters>
    </PricingEngines>"""


def write_inputs(folder: Path, paths: int, regression: bool) -> None:
    def files(**texts: str) -> dict[str, str]:
        for name, text in texts.items():
            (folder / name).write_text(text + "\n", encoding="utf-8")
        return {name: name for name in texts}

    setup = {"asofDate": TODAY, "inputPath": folder, "outputPath": folder}
    setup |= {"logFile": "log", "logMask": 7, "observationModel": "Disable"}
    setup |= files(conventionsFile=CONVENTIONS, curveConfigFile=CURVES, marketConfigFile=MARKET)
    setup |= files(marketDataFile=QUOTES, fixingDataFile="", portfolioFile=portfolio())
    setup |= files(pricingEnginesFile=engine("DiscountedCashflows", "DiscountingSwapEngine", {}))
    amc: dict[str, Any] = {"Training.Samples": paths, "Pricing.Samples": 0, "MinObsDate": "Y"}
    for stage in ("Training", "Pricing"):
        amc |= {f"{stage}.Sequence": "SobolBrownianBridge", f"{stage}.Seed": 1}
    amc |= {"Training.BasisFunction": "Monomial", "Training.BasisFunctionOrder": 4}
    amc |= {"BrownianBridgeOrdering": "Steps", "SobolDirectionIntegers": "JoeKuoD7"}
    # By default a coupon's fixings all come from its first day, which takes 1 % off the CVA.
    amc["CashflowGeneration.OnCpnMaxSimTimes"] = 12
    amc["CashflowGeneration.OnCpnAddSimTimesCutoff"] = "50Y"
    active = {"active": "Y", "baseCurrency": "EUR"}
    cube = active | {"amc": regression, "amcTradeTypes": "Swap"}
    cube |= files(simulationConfigFile=simulation(paths))
    cube |= files(amcPricingEnginesFile=engine("CrossAssetModel", "AMC", amc))
    adjustment = active | {"cva": "Y"} | files(csaFile=NETTING)
    main = f"""<ORE><Setup>{parameters(setup)}</Setup><Markets/><Analytics>
    <Analytic type="simulation">{parameters(cube)}</Analytic>
    <Analytic type="xva">{parameters(adjustment)}</Analytic></Analytics></ORE>"""
    files(main=main)


def run_ore(paths: int, regression: bool) -> tuple[float, float]:
    """Return ORE's seconds, from its input files to its reports, and its CVA."""
    import ORE

    with TemporaryDirectory() as name:
        folder = Path(name)
        write_inputs(folder, paths, regression)
        inputs = ORE.Parameters()
        inputs.fromFile(str(folder / "main"))
        start = time.perf_counter()
        app = ORE.OREApp(inputs)
        app.run()
        taken = time.perf_counter() - start
        app.closeLog()
        if not (folder / "xva.csv").exists():
            raise RuntimeError(f"ORE gave no CVA. Its log is:\n{(folder / 'log').read_text()}")
        with (folder / "xva.csv").open() as report:
            return taken, float(next(csv.DictReader(report))["CVA"])


def beside_ore(share: float) -> Rows:
    """Time ORE's American Monte Carlo (AMC) and its classic engine, which reprices on each path."""
    runs = {}
    # ORE brings its own QuantLib, which must not share a process with another.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        for name, most in (("AMC", 4_096), ("classic", 2_048)):
            paths = max(round(most * share), 64)
            try:
                taken, value = process.submit(run_ore, paths, name == "AMC").result()
            except ImportError as error:
                print(f"beside_ore is skipped: open-source-risk-engine: {error}.", file=sys.stderr)
                return []
            runs[f"ORE {name}, {paths:,} paths, CVA {value:,.0f}"] = taken, value

    model = rs.Model(
        [[0.0]], curve=rs.Curve([1.0], RATE), rate_factor=rs.HullWhite(SPEED, VOLATILITY)
    )
    swap = rs.InterestRateSwap(DAYS[1:] / 365, FIXED_RATE)
    dealer = rs.Counterparty(HAZARD, 1 - RECOVERY)

    def ours() -> rs.CounterpartyRisk:
        return rs.cva(model, swap, NOTIONAL, dealer)

    row = compare("One swap", ours, {}, lambda result: float(result.error / result.cva), 3e-3)
    cva = float(ours().cva)
    row["work"] += f" of {YEARS} years, CVA {cva:,.0f}"
    for name, (taken, value) in runs.items():
        peer = {"name": name, "seconds": taken, "compile_seconds": 0, "error": abs(value / cva - 1)}
        row["peers"].append(peer | {"ratio": taken / row["seconds"], "target": 1})
    return [row]
