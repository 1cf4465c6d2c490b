"""What the update requires of an algorithm's loss."""

import pytest

from lmrl.errors import RunError
from lmrl.learners import OPOLearner
from tests import reference, tiny


@pytest.mark.parametrize("reshape", [lambda losses: losses.mean(), lambda losses: losses[:, None]])
def test_a_loss_that_is_not_one_number_for_each_token_is_refused(model, reshape):
    class Learner(OPOLearner):
        def token_loss(self, tokens):
            return reshape(super().token_loss(tokens))

    with pytest.raises(RunError, match="one loss for each token"):
        reference.learner_for(tiny.config(model).learners(learner_class=Learner)).update(reference.random_groups())
