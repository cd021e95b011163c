import gc
import pickle

from enmap_nb.formats import scratch
from enmap_nb.scene.recipe import StoredRecipe

calls = []


def square(number):
    calls.append(number)
    return [number**2]


def test_a_stored_recipe_is_made_once_and_takes_its_file_with_it():
    gc.collect()
    folder = scratch.cached("recipes", lambda folder: None)
    before = set(folder.iterdir())
    recipes = [StoredRecipe(square, number, kept=1) for number in (2, 3)]
    assert [recipe.get() for recipe in recipes * 2] == [[4], [9], [4], [9]] and calls == [2, 3]
    copy = pickle.loads(pickle.dumps(recipes[0]))
    del recipes
    assert set(folder.iterdir()) <= before
    assert copy.get() == [4]
