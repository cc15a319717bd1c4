import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import rsjax as rs
from rsjax.io.settings import ReadSettings
from rsjax.scenarios.columns import Vocabulary
from rsjax.scenarios.file import open_scenarios
from rsjax.scenarios.models import ScenarioReader

NAMES = ("A+", "A-")
GENERATOR = np.array([[-0.4, 0.4], [0.2, -0.2]])


@pytest.fixture
def read(tmp_path):
    def first_block(content, *renames, generator=GENERATOR, **flags):
        path = tmp_path / "scenarios"
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            content(path)
        model = rs.Model(generator, rate=0.03, hazard=[0.01, 0.08], loss=0.6, names=NAMES)
        vocabulary = Vocabulary(NAMES, renames)
        file = open_scenarios(path, ReadSettings(**flags), vocabulary.is_header)
        columns = vocabulary.read("scenarios", file.headers, file.text_columns)
        reader = ScenarioReader(
            model, tuple(np.eye(model.regimes)[0]), vocabulary, columns, file.decimal
        )
        return reader.read(next(file.blocks(100)))

    return first_block


def workbook(path):
    book = openpyxl.Workbook()
    for row in (["Stress tests"], ["id", "hazard_1"], ["é", 0.125], ["007", 0.5]):
        book.active.append(row)
    book.save(path)


@pytest.mark.parametrize(
    "content",
    [
        "id,hazard_1\né,0.125\n007,0.5\n",
        "Stress tests\r\n\r\nScenario;Hazard A- (%)\r\né;12,5\r\n;\r\n007;50\r\n".encode("cp1252"),
        'name\th[1]\n"é"\t12.5 %\n007\t5000bp'.encode("utf-16"),
        "\ufeff,id,hazard_1_bp,\r0,é, 1250 ,\r1,007,5e3,\r",
        "id,hazard_1\n,%\né,12.5\n007,50\n",
        "id  hazard_1\né   0.125\n007  0.5\n",
        workbook,
        lambda path: pq.write_table(pa.table({"id": ["é", "007"], "hazard_1": [0.125, 0.5]}), path),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as cp1252")
def test_every_spelling_of_a_table_gives_the_same_models(read, content):
    found = read(content)
    np.testing.assert_allclose(found.models.hazard, [[0.01, 0.125], [0.01, 0.5]])
    assert (found.ids, found.faults) == (["é", "007"], {})


def test_columns_set_then_scale_then_shift_whatever_their_order(read):
    models = read("hazard_shift,hazard_1_scale,hazard_0,hazard,q10\n0.001,2,0.05,0.1,0.7\n").models
    np.testing.assert_allclose(models.hazard, [[0.051, 0.201]])
    np.testing.assert_allclose(models.generator, [[[-0.4, 0.4], [0.7, -0.7]]])


def test_a_piecewise_generator_changes_in_every_piece(read):
    pieces = rs.PiecewiseGenerator([1.0], [GENERATOR, 2 * GENERATOR])
    models = read("generator_scale\n3\n", generator=pieces).models
    np.testing.assert_allclose(models.generator.matrices, [[3 * GENERATOR, 6 * GENERATOR]])


def test_a_column_can_be_renamed_or_ignored(read):
    found = read("Run,PD (%),Weight\nx,2,0.5\n", "id=Run", "hazard_0=PD (%)", "ignore=Weight")
    assert (found.ids, found.models.hazard[0, 0]) == (["x"], 0.02)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("40,0.1,-0.1,A+", "loss_A+ is 40, which is above 1"),
        (",0.1,-0.1,A+", "loss is missing"),
        ("inf,0.1,-0.1,A+", "not a number"),
        ("0_1,0.1,-0.1,A+", "not a number"),
        ("0.4,-0.1,0.1,A+", "generator_A+_A- is -0.1, which is negative"),
        ("0.4,0.1,-0.3,A+", "make it -0.1"),
        ("0.4,0.1,-0.1,-1", "give its name, or 0 to 1"),
        ('0.4,"0.1,-0.1,A+', "quotation marks"),
        ("0.4,0,1,-0.1,A+", "5 cells"),
    ],
)
def test_a_bad_row_gets_its_reason_and_the_next_is_read(read, row, reason):
    found = read(f"loss,generator_0_1,generator_0_0,regime\n{row}\n0.5,0.3,-0.3,A-\n")
    assert list(found.faults) == [0]
    assert reason in found.faults[0]
    assert (found.models.loss[1, 0], found.probabilities[1, 1]) == (0.5, 1)


def test_remarks_and_a_total_are_set_aside_out_loud(read):
    with pytest.warns(rs.InputWarning, match='"Remarks" holds no numbers|row 3, which is a total'):
        found = read("id,hazard,Remarks\na,0.1,mild\nb,0.2,\nTotal,0.3,\n")
    assert (found.ids, found.faults) == (["a", "b"], {})


def test_a_null_in_parquet_is_a_bad_row(read):
    found = read(lambda path: pq.write_table(pa.table({"hazard": [0.1, None]}), path))
    assert found.faults == {1: "hazard is missing"}


def test_percent_for_a_decimal_is_doubted(read):
    assert (
        "row 2: rate_A+ is 5.25, which looks like percent" in read("rate\n0.05\n5.25\n").warnings[0]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rate,hazrd_0\n0,0.1\n", 'Did you mean "hazard_0"'),
        ("hazard_1,hazard_2\n0.1,0.1\n", "Regimes count from 0"),
        ("hazard_0,Hazard A+\n0.1,0.1\n", "mean the same"),
        ("probability_0\n1\n", "each of the 2 regimes"),
        ("volatility\n0.2\n", "the model has none"),
        ("id;hazard_scale\na;1,250\n", "--decimal comma"),
        ("hazard\n\n", "no scenarios"),
        ("price,strike\n1,2\n", "hazard_0"),
        (b"PAR1 and no more", "damaged"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused_with_its_cause(read, content, message):
    with pytest.raises(rs.InputError, match=message):
        read(content)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from([*'01.,;"\n\r %-e_\0', "nan", "1e999", "A-", "hazard"])).map("".join)
)
def test_any_text_gives_valid_models_or_an_input_error(read, body):
    try:
        found = read(f"hazard,generator_scale,regime\n{body}")
    except rs.InputError:
        return
    assert (np.asarray(found.models.hazard) >= 0).all()
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1, rtol=1e-15)


@pytest.mark.parametrize(
    "content",
    [
        'id,regime\na,"0.7,0.3"\nb,A-\nc,70%;70%\n',
        "Probability A- (%),prob_0\n30,0.7\n100,0\n70,0.7\n",
    ],
)
def test_a_scenario_may_give_the_regimes_probabilities(read, content):
    found = read(content)
    np.testing.assert_allclose(found.probabilities[:2], [[0.7, 0.3], [0, 1]])
    assert list(found.faults) == [2]
